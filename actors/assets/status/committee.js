// The committee: who is connected, who leads, and who is demoted.

import { element, formatNumber } from '../viewer/dom.js';
import { scoringRule } from '../viewer/explain-validator.js';

/** @import { NodeState } from './state.js' */

/**
 * `unlinked` is no fault: an observer is not meant to reach every validator. `routine` is a
 * demotion that a healthy network has too.
 * @typedef {'absent' | 'benched' | 'demoted' | 'routine' | 'unlinked' | 'good'} Condition
 */

const LEADERS_SHOWN = 6;
const IDENTITY_DIGITS = 8;

/**
 * Validators in trouble are listed first. The others keep their places from window to window.
 * @type {Record<Condition, { rank: number, tone: string }>}
 */
const LOOKS = {
  absent: { rank: 0, tone: 'node-bad' },
  benched: { rank: 1, tone: 'node-warning' },
  demoted: { rank: 1, tone: 'node-warning' },
  routine: { rank: 2, tone: '' },
  unlinked: { rank: 2, tone: '' },
  good: { rank: 2, tone: '' },
};

/** @type {Record<string, string | undefined>} */
const ROUTINE_DEMOTIONS = {
  hammerhead: 'The lowest scorers always hand over their slots, even when all are healthy.',
  'top-k': 'Only the best scorers lead, so the others count as demoted even when all are healthy.',
};

/**
 * Whether a demoted validator kept up, with at least half of the best score.
 * @type {(state: NodeState, validator: number) => boolean}
 */
function isRoutine({ schedule: { policy, scores, swap } }, validator) {
  if (!ROUTINE_DEMOTIONS[policy] || swap?.benched?.includes(validator)) return false;
  const points = swap?.scores ?? scores;
  // A window that has only begun tells nothing apart.
  const slack = swap ? 0 : 1;
  return 2 * (points[validator] + slack) >= Math.max(...points);
}

/** @type {(state: NodeState, validator: number) => Condition} */
function conditionOf(state, validator) {
  const { connected } = state.members[validator];
  if (!connected && state.status.validator !== null) return 'absent';
  if (state.schedule.benched.some((entry) => entry.validator === validator)) return 'benched';
  if (state.schedule.demotions.some((entry) => entry.validator === validator)) {
    return isRoutine(state, validator) ? 'routine' : 'demoted';
  }
  return connected ? 'good' : 'unlinked';
}

/** @type {(state: NodeState, validator: number) => string} */
function standingText(state, validator) {
  const reason = state.schedule.demotions.find((entry) => entry.validator === validator)?.reason;
  const cause = state.status.absent.find((peer) => peer.validator === validator)?.cause;
  const absent = cause ? `absent (${cause})` : 'absent';
  const bench = state.schedule.benched.find((entry) => entry.validator === validator);
  const benched =
    `${reason ? 'demoted and ' : ''}benched until commit ${bench?.until} for strike ` +
    `${bench?.strikes}: the others gave up waiting for it as the leader of round ${bench?.round}`;
  const penalty = bench ? benched : reason && `demoted: ${reason}`;
  const texts = {
    absent: penalty ? `${absent}, and ${penalty}` : absent,
    benched,
    demoted: `demoted: ${reason}`,
    routine: `demoted, as is normal: ${reason}`,
    unlinked: 'not demoted',
    good: 'good',
  };
  return texts[conditionOf(state, validator)];
}

/** @type {(state: NodeState, validator: number) => string} */
function linkText({ status, members }, validator) {
  /** @type {(relay: string) => string} */
  const nameOf = (relay) =>
    members.find(({ identity }) => identity === relay)?.name ??
    `relay\u00a0${relay.slice(0, IDENTITY_DIGITS)}`;
  const route = status.routes[validator];
  if (route?.kind === 'unreachable') return 'up, but silent';
  return route?.via ? `via ${route.via.map(nameOf).join(', ')}` : 'up';
}

/** @type {(state: NodeState) => string} */
export function census(state) {
  const { members, schedule } = state;
  const reached = members.filter(({ connected }) => connected).length;
  const demoted = schedule.demotions.map(({ validator }) => validator);
  // While the committee changes, the schedule may be another one's.
  const routine = demoted.every((id) => id in members && conditionOf(state, id) === 'routine');
  const remark = demoted.length > 0 && routine ? ', as is normal' : '';
  return `· ${reached} of ${members.length} reached · ${demoted.length} demoted${remark}`;
}

/**
 * The slots that the policy has dealt: a whole table, or only the next few rounds.
 * @type {(state: NodeState) => { heading: string, leaders: number[] }}
 */
export function leaderSlots({ schedule: { table, upcoming } }) {
  return upcoming.length > 0
    ? { heading: 'Next rounds', leaders: upcoming }
    : { heading: 'Slots', leaders: table };
}

/** @type {(state: NodeState) => HTMLElement[]} */
export function memberRows(state) {
  const { status, schedule, members } = state;
  const { leaders } = leaderSlots(state);
  const rows = members.map(({ name, stake, connected }, validator) => {
    const { rank, tone } = LOOKS[conditionOf(state, validator)];
    const slots = leaders.filter((leader) => leader === validator).length;
    const link = connected
      ? tableCell(linkText(state, validator), 'node-good')
      : tableCell('none', tone);
    const row = element(
      'tr',
      {},
      tableCell(name),
      tableCell(formatNumber(BigInt(stake))),
      validator === status.validator ? tableCell('self') : link,
      tableCell(String(schedule.scores[validator] ?? '–')),
      tableCell(`${slots}\u00a0of\u00a0${leaders.length}`),
      tableCell(standingText(state, validator), tone),
    );
    return { rank, row };
  });
  return rows.sort((one, other) => one.rank - other.rank).map(({ row }) => row);
}

/** @type {(state: NodeState) => string} */
export function nextLeaders({ schedule, members }) {
  const next = schedule.next_leaders.slice(0, LEADERS_SHOWN);
  const names = next.map(([, leader]) => members[leader]?.name ?? `validator ${leader}`);
  return `Next leaders under ${schedule.policy}: ${names.join(', ')}`;
}

/** @type {(state: NodeState) => string} */
export function policyNote({ schedule: { policy } }) {
  return [...scoringRule(policy), ROUTINE_DEMOTIONS[policy] ?? ''].join(' ').trim();
}

/** @type {(text: string, tone?: string) => HTMLElement} */
function tableCell(text, tone = '') {
  return element('td', { class: tone }, text);
}
