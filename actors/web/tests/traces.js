// Made-up DAGs in the form that `hammerhead replay` reads.

/**
 * A pipelined `hammerhead` DAG of equal stakes. The `crashed` stop after round `crashRound`. Now
 * and then a vertex is late: it misses the next round, and is linked weakly from the one after.
 * @param {{ count: number, rounds: number, crashed: number[], crashRound: number, window?: number }} shape
 */
export function generateTrace({ count, rounds, crashed, crashRound, window = 10 }) {
  const everyone = Array.from({ length: count }, (_, id) => id);
  const up = (/** @type {number} */ round) =>
    everyone.filter((id) => round <= crashRound || !crashed.includes(id));
  const late = (/** @type {number} */ round) =>
    round % 5 === 3 ? up(round)[(round * round) % up(round).length] : undefined;
  const vertices = [];
  for (let round = 1; round <= rounds; round++) {
    const [missed, overdue] = [late(round - 1), late(round - 2)];
    const parents = up(round - 1).filter((id) => id !== missed);
    for (const author of up(round)) {
      vertices.push({
        round,
        author,
        parents,
        weak: author === overdue ? [[round - 2, author]] : [],
      });
    }
  }
  const stakes = everyone.map(() => 1);
  const rules = { policy: 'hammerhead', pipelined: true, demote_percent: 33, gc_depth: 50 };
  return { config: { stakes, table: everyone, window, ...rules }, vertices };
}
