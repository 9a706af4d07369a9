// Answers questions about a view's data, unpacking only the rounds that are asked for.

/** @import { Anchor, PackedRound, VertexId, ViewData } from './format.js' */

const FORMAT_VERSION = 1;

/**
 * @typedef {object} Vertex
 * @property {number | undefined} commit The commit that orders it.
 * @property {Uint8Array} parents A bitmap.
 * @property {VertexId[]} weak
 */

/** @param {string} base64 */
function decodeBytes(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let place = 0; place < text.length; place++) bytes[place] = text.charCodeAt(place);
  return bytes;
}

/**
 * @param {Uint8Array} bitmap
 * @param {number} validator
 */
export function hasMember(bitmap, validator) {
  return ((bitmap[validator >> 3] >> (validator & 7)) & 1) === 1;
}

/** @param {Uint8Array} bitmap */
export function membersOf(bitmap) {
  const members = [];
  for (let id = 0; id < bitmap.length * 8; id++) if (hasMember(bitmap, id)) members.push(id);
  return members;
}

/** @param {Anchor} anchor */
export function isSkipped({ outcome }) {
  return outcome === 'skipped' || outcome === 'missing';
}

/**
 * @param {PackedRound} packed
 * @param {number} count
 */
function unpackRound(packed, count) {
  const [parents, width] = [decodeBytes(packed.parents), Math.ceil(count / 8)];
  /** @type {Map<number, Vertex>} */
  const vertices = new Map();
  membersOf(decodeBytes(packed.authors)).forEach((author, place) => {
    const own = parents.subarray(place * width, (place + 1) * width);
    vertices.set(author, { commit: undefined, parents: own, weak: [] });
  });
  for (const [commit, authors] of packed.ordered) {
    for (const author of membersOf(decodeBytes(authors))) {
      const vertex = vertices.get(author);
      if (vertex) vertex.commit = commit;
    }
  }
  for (const [author, target] of packed.weak ?? []) vertices.get(author)?.weak.push(target);
  return vertices;
}

export class Model {
  /** @type {Map<number, PackedRound>} */
  #packed;
  /** @type {Map<number, Map<number, Vertex>>} */
  #unpacked = new Map();

  /** @param {ViewData} data */
  constructor(data) {
    if (data.version !== FORMAT_VERSION) {
      throw new Error(`This viewer reads format ${FORMAT_VERSION}, not format ${data.version}.`);
    }
    // Data that an earlier build wrote lacks these.
    const defaults = { note: '', orderKnownFrom: 1, pastStandingsKnown: true };
    this.data = /** @type {ViewData} */ (Object.assign(defaults, data));
    this.orderKnownFrom = this.data.orderKnownFrom;
    this.count = data.names.length;
    this.first = data.rounds[0]?.round ?? 1;
    this.last = data.rounds.at(-1)?.round ?? 1;
    this.anchors = new Map(data.anchors.map((anchor) => [anchor.round, anchor]));
    this.commits = new Map(data.commits.map((commit) => [commit.index, commit]));
    this.skipped = data.anchors.filter(isSkipped);
    /** Each standing, with the first and last round that it holds for. */
    this.terms = data.standings.map((standing, place) => ({
      standing,
      from: Math.max(standing.round + 1, this.first),
      to: data.standings[place + 1]?.round ?? this.last,
    }));
    this.#packed = new Map(data.rounds.map((packed) => [packed.round, packed]));
  }

  /**
   * The vertices of `round`, by author.
   * @param {number} round
   * @returns {ReadonlyMap<number, Vertex>}
   */
  vertices(round) {
    const packed = this.#packed.get(round);
    if (!packed) return new Map();
    const vertices = this.#unpacked.get(round) ?? unpackRound(packed, this.count);
    this.#unpacked.set(round, vertices);
    return vertices;
  }

  /**
   * The authors in the next round that have this vertex as a parent.
   * @param {number} round
   * @param {number} author
   */
  supporters(round, author) {
    const next = [...this.vertices(round + 1)];
    return next.filter(([, { parents }]) => hasMember(parents, author)).map(([id]) => id);
  }

  /**
   * The standing that chose the leader of `round`.
   * @param {number} round
   */
  standingAt(round) {
    return this.data.standings.findLast((standing) => standing.round < round);
  }

  /** @param {number[]} validators */
  stakeOf(validators) {
    return validators.reduce((sum, id) => sum + BigInt(this.data.stakes[id]), 0n);
  }
}
