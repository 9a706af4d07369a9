// Explains a validator's standing in one round: its score, its rank and its demotions.

import { button, element, formatNumber, plural } from './dom.js';
import { isSkipped } from './model.js';
import { badge, facts, linkToStanding, nameOf, paragraph, stakeText } from './prose.js';

/** @import { Child } from './dom.js' */
/** @import { Standing } from './format.js' */
/** @import { Selection } from './grid.js' */
/** @import { Model } from './model.js' */
/** @import { Subject } from './prose.js' */

/** How many changes in standing the chart of scores shows to each side of the selected one. */
const CHART_REACH = 12;

const POLICIES_THAT_SCORE_LINKS = ['hammerhead', 'top-k'];

/**
 * What earns a point under `policy`, if it is one of the built-in policies that keep scores.
 * @param {string} policy
 */
export function scoringRule(policy) {
  if (!POLICIES_THAT_SCORE_LINKS.includes(policy)) return [];
  return [
    'A validator earns a point for each of its vertices that links to the previous round’s ' +
      'leader, unless that vertex came so late that it needed a weak link. Each window of ' +
      'commits starts again from 0.',
  ];
}

/**
 * With strikes a rank does not follow from the points alone, so none is given.
 * @param {Standing} standing
 * @param {number} validator
 * @returns {string[]}
 */
function explainStrikes({ commit, demoted, promoted, benched = [], scores }, validator) {
  const sentences = [
    `At commit ${formatNumber(commit)} it stood at ${plural(scores[validator], 'point')}, from ` +
      `the last whole window; the best stood at ${formatNumber(Math.max(...scores))}.`,
  ];
  if (benched.includes(validator)) {
    sentences.push(
      'It was benched: in a round that it led, more than the faulty stake went on without its ' +
        'anchor. Each such strike doubles its time on the bench, where it inherits no slots.',
    );
  }
  const order =
    'Slots are lost first by those without a point, then the benched, then the lowest scorers';
  if (demoted.includes(validator)) sentences.push(`${order}. It was among them.`);
  else if (promoted.includes(validator))
    sentences.push('As one of the best, it took over slots of the demoted.');
  else sentences.push(`${order}, within a limit of stake. It kept its own.`);
  return sentences;
}

/**
 * @param {Model} model
 * @param {Standing} standing
 * @param {number} validator
 * @returns {string[]}
 */
function explainStanding(model, standing, validator) {
  if (standing.benched) return explainStrikes(standing, validator);
  const { commit, demoted, promoted, scores } = standing;
  const { demoteLimit, policy, totalStake } = model.data;
  const [score, place] = [scores[validator], demoted.indexOf(validator)];
  const sentences = [];
  if (score !== undefined) {
    const lower = scores.filter((other) => other < score).length;
    const tied = scores.filter((other) => other === score).length - 1;
    const exact = demoteLimit !== null && place >= 0;
    const lowest = Math.max(lower, demoteLimit === null ? 0 : demoted.length) + 1;
    const highest = lower + tied + 1;
    const rank = exact ? place + 1 : lowest < highest ? `${lowest} to ${highest}` : highest;
    sentences.push(
      `At commit ${formatNumber(commit)} it had ${plural(score, 'point')}; the best had ` +
        `${formatNumber(Math.max(...scores))}. That is rank ${rank} of ${model.count} from the bottom` +
        (tied > 0 ? `, level with ${plural(tied, 'other')}.` : '.') +
        (tied > 0 && exact ? ' Ties take turns.' : ''),
    );
  }
  if (demoteLimit === null) {
    if (place >= 0)
      sentences.push(
        `The policy “${policy}” put it in poor standing at commit ${formatNumber(commit)}.`,
      );
    return sentences;
  }
  const limit = `The lowest ranks lose their leader slots, up to a stake of ${stakeText(demoteLimit)} out of ${stakeText(totalStake)}.`;
  const running = formatNumber(model.stakeOf(demoted.slice(0, place + 1)));
  if (place >= 0) sentences.push(`${limit} Counting up to this one makes ${running}.`);
  else if (promoted.includes(validator))
    sentences.push('As one of the best, it took over slots of the demoted.');
  else if (demoted.length > 0) sentences.push(`${limit} That did not reach this one.`);
  else sentences.push('Nobody was demoted.');
  return sentences;
}

/**
 * A bar for the validator's score at each change in standing near `current`.
 * @param {Subject} subject
 * @param {number} validator
 * @param {Standing | undefined} current
 * @returns {Child[]}
 */
function scoreChart({ model, select }, validator, current) {
  const start = Math.max(
    0,
    model.terms.findIndex((term) => term.standing === current) - CHART_REACH,
  );
  const terms = model.terms.slice(start, start + 2 * CHART_REACH + 1);
  const bars = terms
    .filter((term) => term.standing.scores.length > 0)
    .map(({ standing, from }) => {
      const [score, demoted] = [standing.scores[validator], standing.demoted.includes(validator)];
      const fill = element('span', { class: demoted ? 'dag-demoted' : '' });
      fill.style.height = `${(100 * score) / Math.max(1, ...standing.scores)}%`;
      const title = `Commit ${formatNumber(standing.commit)}: ${plural(score, 'point')}${demoted ? ', demoted' : ''}`;
      const attributes = { title, 'aria-current': String(standing === current) };
      return button(fill, attributes, () => select({ kind: 'validator', round: from, validator }));
    });
  if (bars.length === 0) return [];
  return [
    element('h3', {}, 'Score, against the best'),
    element('div', { class: 'dag-chart' }, ...bars),
  ];
}

/**
 * How often the validator is demoted, with links to the demotions nearest to `round`.
 * @param {Subject} subject
 * @param {Selection} selection
 * @returns {[string, Child][]}
 */
function demotionFacts(subject, { round, validator }) {
  const { terms } = subject.model;
  const demoted = terms.map(({ standing }) => standing.demoted.includes(validator));
  const count = demoted.filter(Boolean).length;
  if (count === 0) return [];
  const starts = terms.filter((_, place) => demoted[place] && !demoted[place - 1]);
  const last = starts.findLast(({ from }) => from <= round);
  const next = starts.find(({ from }) => from > round);
  /** @type {[string, Child][]} */
  const rows = [['Demoted', `${formatNumber(count)} of ${plural(terms.length, 'time')}`]];
  if (last && subject.model.standingAt(round)?.demoted.includes(validator)) {
    rows.push(['This time from', linkToStanding(subject, last.from, validator)]);
  }
  if (next) rows.push(['Next time from', linkToStanding(subject, next.from, validator)]);
  return rows;
}

/** @type {(standing: Standing | undefined, validator: number, when: string) => Child} */
function standingBadge(standing, validator, when) {
  if (standing?.benched?.includes(validator)) {
    const words = standing.demoted.includes(validator) ? 'Demoted and benched' : 'Benched';
    return badge(`${words} ${when}`, 'warning');
  }
  if (standing?.demoted.includes(validator)) return badge(`Demoted ${when}`, 'warning');
  const word = standing?.promoted.includes(validator) ? 'Promoted' : 'Not demoted';
  return badge(`${word} ${when}`, 'plain');
}

/**
 * @param {Subject} subject
 * @param {Selection} selection
 * @returns {Child[]}
 */
function describeStanding(subject, { round, validator }) {
  const { model } = subject;
  const { pastStandingsKnown, policy, standings } = model.data;
  const [standing, when] = [model.standingAt(round), `in round ${formatNumber(round)}`];
  if (!pastStandingsKnown) {
    const why = 'The node has no record of earlier standings, so only the present one is shown.';
    return [standingBadge(standings.at(-1), validator, 'now'), paragraph(why)];
  }
  if (!standing && model.orderKnownFrom > 1) {
    const why = 'The change in standing that held then is not in view.';
    return [badge(`Standing unknown ${when}`, 'plain'), paragraph(why)];
  }
  const sentences = standing
    ? explainStanding(model, standing, validator)
    : ['No change in standing comes before this round.'];
  return [
    standingBadge(standing, validator, when),
    ...[...sentences, ...scoringRule(policy)].map((sentence) => paragraph(sentence)),
    ...scoreChart(subject, validator, standing),
  ];
}

/**
 * @param {Subject} subject
 * @param {Selection} selection
 * @returns {Child[]}
 */
export function explainValidator(subject, selection) {
  const [{ model }, { validator }] = [subject, selection];
  const { anchors, pastStandingsKnown, stakes, totalStake } = model.data;
  const led = anchors.filter((anchor) => anchor.leader === validator);
  const skipped = formatNumber(led.filter(isSkipped).length);
  return [
    element('h2', {}, nameOf(model, validator)),
    ...describeStanding(subject, selection),
    facts([
      ['Stake', `${stakeText(stakes[validator])} of ${stakeText(totalStake)}`],
      ['Led', `${plural(led.length, 'round')}, ${skipped} skipped`],
      ...(pastStandingsKnown ? demotionFacts(subject, selection) : []),
    ]),
  ];
}
