// The JSON of a `DagView`. Types only: no page includes this file.

/** @typedef {string} StakeText A stake in decimal, which may exceed 2^53. */
/** @typedef {string} Bitmaps Base64 of validator sets, each in whole bytes, lowest bit first. */
/** @typedef {[round: number, author: number]} VertexId */

/**
 * @typedef {object} ViewData
 * @property {number} version
 * @property {string} title
 * @property {string} note What the view leaves out, or nothing.
 * @property {string} policy
 * @property {boolean} pipelined
 * @property {string[]} names
 * @property {StakeText[]} stakes
 * @property {StakeText} totalStake
 * @property {StakeText} directStake The least stake that commits an anchor directly.
 * @property {StakeText | null} demoteLimit The most stake that a `hammerhead` swap demotes.
 * @property {PackedRound[]} rounds Lowest first, as are the lists below.
 * @property {Anchor[]} anchors
 * @property {Commit[]} commits
 * @property {Standing[]} standings
 * @property {number} orderKnownFrom Commits that are not in view may have ordered lower rounds.
 * @property {boolean} pastStandingsKnown If not, `standings` holds only the present one.
 */

/**
 * @typedef {object} PackedRound
 * @property {number} round
 * @property {Bitmaps} authors
 * @property {Bitmaps} parents One set for each author.
 * @property {[commit: number, authors: Bitmaps][]} ordered
 * @property {[author: number, target: VertexId][]} [weak]
 */

/** @typedef {'direct' | 'indirect' | 'ordered' | 'skipped' | 'missing'} Outcome */

/**
 * @typedef {object} Anchor
 * @property {number} round
 * @property {number} leader
 * @property {Outcome} outcome
 * @property {StakeText | null} support Null if the next round is not in view.
 * @property {number} commit The commit that ordered or skipped it.
 */

/**
 * @typedef {object} Commit
 * @property {number} index
 * @property {VertexId} anchor
 * @property {number} time
 * @property {number} size
 */

/**
 * @typedef {object} Standing
 * @property {number} round It holds for the rounds above this one.
 * @property {number} commit
 * @property {number[]} demoted Worst first.
 * @property {number[]} promoted Best first.
 * @property {number[]} [benched] Only in a network with strikes.
 * @property {number[]} scores Empty under a policy that keeps none.
 */

export {};
