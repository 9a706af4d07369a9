// What `page/state` gives, which `src/http/page.rs` writes. This file holds only types.

/**
 * @typedef {object} NodeState
 * @property {NodeStatus} status
 * @property {boolean} no_quorum Whether too few validators are reachable.
 * @property {NodeSchedule} schedule
 * @property {{ name: string, identity: string, stake: string, connected: boolean }[]} members
 * @property {Totals} totals
 *
 * @typedef {object} NodeStatus
 * @property {number | null} validator
 * @property {number} epoch
 * @property {number} round
 * @property {number} commit_index
 * @property {number} peers
 * @property {{ kind: string, via?: string[] }[]} routes How each validator is reached.
 * @property {{ validator: number | null, cause: string }[]} absent
 * @property {boolean} healthy
 * @property {string} health
 *
 * @typedef {object} NodeSchedule
 * @property {string} policy
 * @property {number[]} table
 * @property {number[]} upcoming The next leaders, under a policy that names them one by one.
 * @property {number[]} scores
 * @property {{ scores: number[], benched?: number[] } | null} swap
 * @property {{ validator: number, reason: string }[]} demotions
 * @property {{ validator: number, strikes: number, round: number, until: number }[]} benched
 * @property {[round: number, leader: number][]} next_leaders
 *
 * @typedef {object} Totals Since the node started.
 * @property {number} transactions
 * @property {number} submissions
 * @property {number} submission_seconds
 */

export {};
