// Explains a place in the grid: its vertex, and what became of the round's anchor.

import { element, formatNumber, plural } from './dom.js';
import { isSkipped, membersOf } from './model.js';
import { badge, facts, linkTo, linkToPlace, linkToStanding } from './prose.js';
import { nameOf, paragraph, stakeText } from './prose.js';

/** @import { Child } from './dom.js' */
/** @import { Anchor } from './format.js' */
/** @import { Selection } from './grid.js' */
/** @import { Model } from './model.js' */
/** @import { Subject } from './prose.js' */

const MAX_LISTED_LINKS = 8;

export const VERDICTS = {
  direct: 'Committed directly',
  indirect: 'Committed indirectly',
  ordered: 'Committed',
  skipped: 'Skipped',
  missing: 'Skipped',
};

/**
 * @param {Subject} subject
 * @param {Anchor} anchor
 * @returns {Child[]}
 */
function explainAnchor(subject, { round, leader, outcome, support, commit }) {
  const { model } = subject;
  const { totalStake, directStake } = model.data;
  const linked =
    support === null
      ? `Round ${formatNumber(round + 1)}, whose links count for it, is not in view.`
      : `${outcome === 'direct' || support === '0' ? 'A' : 'Only a'} stake of ${stakeText(support)} out of ` +
        `${stakeText(totalStake)} linked to it in round ${formatNumber(round + 1)}. ` +
        `A direct commit needs ${stakeText(directStake)}.`;
  const next = model.commits.get(commit)?.anchor;
  const nextLink = next
    ? linkToPlace(subject, `round ${formatNumber(next[0])}`, next)
    : 'a later round';
  const noPath = paragraph(
    'The next ordered anchor, in ',
    nextLink,
    ', had no path of parents to it.',
  );
  switch (outcome) {
    case 'direct':
      return [paragraph(linked)];
    case 'indirect':
      return [
        paragraph(linked),
        paragraph('A later anchor had a path of parents to it, so it was ordered first.'),
      ];
    case 'ordered':
      return [paragraph('The links that committed it lie beyond the rounds in view.')];
    case 'skipped':
      return [paragraph(linked), noPath];
    case 'missing':
      return [
        paragraph(
          nameOf(model, leader),
          ' led this round but has no vertex in it, so nothing could link to it.',
        ),
        paragraph('The order went on with the anchor of ', nextLink, '.'),
      ];
  }
}

/**
 * What became of the leader of a skipped anchor. Earlier demotions have nothing to do with it.
 * @param {Subject} subject
 * @param {Anchor} anchor
 * @returns {Child[]}
 */
function explainAftermath(subject, { leader, commit }) {
  const { data, terms } = subject.model;
  const later = terms.filter(({ standing }) => standing.commit >= commit);
  const demotion = later.find(({ standing }) => standing.demoted.includes(leader));
  if (!data.pastStandingsKnown || terms.length === 0) return [];
  if (!demotion) return [paragraph('Its leader is not demoted in the later rounds in view.')];
  const when = demotion === later[0] ? 'At the next change in standing' : 'Only later';
  const link = linkToStanding(subject, demotion.from, leader);
  return [paragraph(`${when} its leader was demoted, from `, link, '.')];
}

/** @type {(model: Model, round: number) => string} */
function whyNoAnchor({ anchors, data, orderKnownFrom }, round) {
  if (!data.pipelined && round % 2 === 1) {
    return 'This round has no anchor: without pipelining, only even rounds have one.';
  }
  const previous = anchors.get(round - 1);
  if (previous && isSkipped(previous)) {
    return (
      `This round has no anchor, because that of round ${formatNumber(round - 1)} was skipped. ` +
      'After a skip the next anchor is two rounds on: only from there is a path to the earlier ' +
      'anchor certain, had any validator committed it.'
    );
  }
  return round < orderKnownFrom
    ? 'The commit that decided this round is not in view, so its anchor is not marked.'
    : 'No commit in view has decided this round yet, so its anchor is not marked.';
}

/**
 * @param {Subject} subject
 * @param {Selection} selection
 * @returns {Child[]}
 */
function describeVertex(subject, { round, validator }) {
  const { model } = subject;
  const vertex = model.vertices(round).get(validator);
  if (!vertex) return [];
  const weigh = (/** @type {number[]} */ authors) =>
    `${formatNumber(authors.length)}, stake ${formatNumber(model.stakeOf(authors))}`;
  const commit = model.commits.get(vertex.commit ?? 0);
  /** @type {[string, Child][]} */
  const rows = [
    [
      'Ordered by',
      commit
        ? linkToPlace(subject, `commit ${formatNumber(commit.index)}`, commit.anchor)
        : round < model.orderKnownFrom
          ? 'unknown: that history is not kept'
          : 'no commit so far',
    ],
    ['Parents', weigh(membersOf(vertex.parents))],
  ];
  if (commit) rows.splice(1, 0, ['Commit size', plural(commit.size, 'vertex', 'vertices')]);
  if (round < model.last) rows.push(['Children', weigh(model.supporters(round, validator))]);
  for (const id of vertex.weak.slice(0, MAX_LISTED_LINKS)) {
    rows.push([
      'Weak link',
      linkToPlace(subject, `round ${formatNumber(id[0])}, ${model.data.names[id[1]]}`, id),
    ]);
  }
  const unlisted = vertex.weak.length - MAX_LISTED_LINKS;
  if (unlisted > 0) rows.push(['', `and ${formatNumber(unlisted)} more`]);
  return [facts(rows)];
}

/**
 * @param {Subject} subject
 * @param {Selection} selection
 * @returns {Child[]}
 */
export function explainPlace(subject, selection) {
  const { model } = subject;
  const { round, validator } = selection;
  const anchor = model.anchors.get(round);
  const name = linkTo(subject, nameOf(model, validator), { ...selection, kind: 'validator' });
  const heading = element('h2', {}, `Round ${formatNumber(round)}, `, name);
  const details = describeVertex(subject, selection);
  if (anchor?.leader === validator) {
    const verdict = badge(VERDICTS[anchor.outcome], isSkipped(anchor) ? 'bad' : 'good');
    const aftermath = isSkipped(anchor) ? explainAftermath(subject, anchor) : [];
    return [heading, verdict, ...explainAnchor(subject, anchor), ...aftermath, ...details];
  }
  const kind = badge(details.length > 0 ? 'Vertex' : 'No vertex', 'plain');
  return [heading, kind, ...(anchor ? [] : [paragraph(whyNoAnchor(model, round))]), ...details];
}
