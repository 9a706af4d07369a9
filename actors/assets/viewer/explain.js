// Says in words what is selected, and why the protocol treated it as it did.

import { element, formatNumber, plural } from './dom.js';
import { VERDICTS, explainPlace } from './explain-place.js';
import { explainValidator } from './explain-validator.js';
import { facts, paragraph } from './prose.js';

/** @import { Child } from './dom.js' */
/** @import { Selection } from './grid.js' */
/** @import { Subject } from './prose.js' */

/**
 * @param {Subject} subject
 * @param {Selection | undefined} selection
 * @returns {Child[]}
 */
export function explain(subject, selection) {
  if (selection?.kind === 'place') return explainPlace(subject, selection);
  if (selection) return explainValidator(subject, selection);
  const { anchors, rounds } = subject.model.data;
  if (rounds.length === 0) return [element('h2', {}, 'No vertices')];
  const total = (/** @type {string} */ outcome) =>
    formatNumber(anchors.filter((anchor) => anchor.outcome === outcome).length);
  return [
    element('h2', {}, plural(anchors.length, 'anchor')),
    facts([
      [VERDICTS.direct, total('direct')],
      [VERDICTS.indirect, total('indirect')],
      ['Committed, links not in view', total('ordered')],
      ['Skipped, too few links', total('skipped')],
      ['Skipped, no vertex', total('missing')],
    ]),
    paragraph(
      'Each dot is one validator’s vertex for one round. A leader’s vertex is an anchor, and ' +
        'committing it orders all that it links to.',
    ),
    paragraph(
      'Click an anchor to see why it was committed or skipped, or a name to see why it was demoted.',
    ),
  ];
}
