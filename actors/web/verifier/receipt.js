// Verifies a receipt as docs/receipts.md describes it. It shares no code with the node.

import { bls12_381 } from '@noble/curves/bls12-381.js';
import { blake3 } from '@noble/hashes/blake3.js';
import { bytesToHex, concatBytes, hexToBytes, utf8ToBytes } from '@noble/hashes/utils.js';

/**
 * A value from a receipt or a committee file. Each is checked as it is turned into bytes.
 * @typedef {any} Json
 */
/** @typedef {{ chain: Uint8Array, epoch: number, protocol: number, members: Json[] }} Committee */

const CIPHERSUITE = 'BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_';
/** The numbers among the parameters, with their defaults, in the order in which they are hashed. */
const NUMBERS = {
  pipelined: true,
  window: 10,
  demote_percent: 33,
  gc_depth: 200,
  dedup_window: 1_000_000,
  max_transaction_bytes: 2 ** 20,
  max_header_bytes: 2 ** 24,
  snapshot_bytes: 2 ** 27,
};

/** @type {(holds: boolean, otherwise: string) => void} */
function demand(holds, otherwise) {
  if (!holds) throw new Error(`the receipt proves nothing: ${otherwise}`);
}

/** @type {(hex: string, length?: number) => Uint8Array} */
function fixed(hex, length = 32) {
  demand(hex.length === 2 * length, `expected ${2 * length} hexadecimal digits`);
  return hexToBytes(hex);
}

/** @type {(number: number | bigint | boolean) => Uint8Array} */
function u64(number) {
  const [whole, bytes] = [BigInt(number), new Uint8Array(8)];
  demand(whole === BigInt.asUintN(64, whole), 'a number is out of range');
  new DataView(bytes.buffer).setBigUint64(0, whole, true);
  return bytes;
}

/** @type {(string: string) => Uint8Array} */
const text = (string) => concatBytes(u64(utf8ToBytes(string).length), utf8ToBytes(string));
/** @type {(hex: string | null) => Uint8Array} */
const maybe = (hex) => (hex === null ? u64(0) : concatBytes(u64(1), fixed(hex)));
/** @type {(items: Json[], each: (item: Json) => Uint8Array[]) => Uint8Array} */
const list = (items, each) => concatBytes(u64(items.length), ...items.flatMap(each));
/** @type {(tag: string, ...parts: Uint8Array[]) => Uint8Array} */
const hash = (tag, ...parts) =>
  blake3(concatBytes(utf8ToBytes('hammerhead/1/'), text(tag), ...parts));
/** @type {(name: string, ...parts: Uint8Array[]) => Uint8Array} */
const keyed = (name, ...parts) =>
  blake3(concatBytes(...parts), { key: utf8ToBytes(`hammerhead/1/${name}`.padEnd(32, '.')) });

/** @type {(item: Json) => Uint8Array} */
function value(item) {
  if (Array.isArray(item))
    return concatBytes(
      u64(3),
      list(item, (each) => [value(each)]),
    );
  if (typeof item === 'string') return concatBytes(u64(2), text(item));
  if (typeof item === 'boolean') return concatBytes(u64(1), u64(item));
  demand(BigInt(item) === BigInt.asIntN(64, BigInt(item)), 'a number is out of range');
  return concatBytes(u64(0), u64(BigInt.asUintN(64, BigInt(item))));
}

/** @type {(entries: Json, each: (item: Json) => Uint8Array) => Uint8Array} */
function table(entries, each) {
  const order = (/** @type {string} */ name) => bytesToHex(utf8ToBytes(name));
  const names = Object.keys(entries).sort((left, right) => (order(left) < order(right) ? -1 : 1));
  return list(names, (name) => [text(name), each(entries[name])]);
}

/** @type {(item: Json) => Uint8Array} */
const entry = (item) =>
  typeof item === 'object' && !Array.isArray(item)
    ? concatBytes(u64(1), table(item, value))
    : concatBytes(u64(0), value(item));

/** @type {(file: Json) => Committee} */
function firstCommittee({ member: members, parameters = {} }) {
  const chain = hash(
    'committee',
    list(members, (each) => [fixed(each.public_key, 96), fixed(each.identity), u64(each.stake)]),
    text(parameters.policy ?? 'hammerhead'),
    ...Object.entries(NUMBERS).map(([name, fallback]) => u64(parameters[name] ?? fallback)),
    table(parameters.policy_options ?? {}, value),
    ...['protocol', 'app_version'].flatMap((name) =>
      Number(parameters[name] ?? 1) === 1 ? [] : [text(name), u64(parameters[name])],
    ),
  );
  return { chain, epoch: 0, protocol: Number(parameters.protocol ?? 1), members };
}

/** @type {(certified: Json, committee: Committee) => void} */
function checkCertified({ checkpoint, signers, signature }, { chain, epoch, members }) {
  demand(checkpoint.epoch === epoch, `expected a checkpoint of epoch ${epoch}`);
  const bits = hexToBytes(signers).reduceRight((all, byte) => (all << 8n) | BigInt(byte), 0n);
  const signing = members.filter((_, index) => (bits >> BigInt(index)) & 1n);
  const [signed, total] = [signing, members].map((some) =>
    some.reduce((sum, { stake }) => sum + BigInt(stake), 0n),
  );
  demand(bits >> BigInt(members.length) === 0n, 'a signer is no member');
  demand(signed >= total - (total - 1n) / 3n, 'the signers are not a quorum');

  const { commit, digest, transactions, state, snapshot, next } = checkpoint;
  const content = [u64(epoch), u64(commit), fixed(digest), fixed(transactions)];
  const optional = [state, snapshot, next].map(maybe);
  const statement = hash('checkpoint', chain, u64(epoch), ...content, ...optional);
  const bls = bls12_381.shortSignatures;
  const key = bls.aggregatePublicKeys(signing.map((each) => fixed(each.public_key, 96)));
  const isSigned = bls.verify(fixed(signature, 48), bls.hash(statement, CIPHERSUITE), key);
  demand(isSigned, 'the committee did not sign the checkpoint');
}

/** @type {(handover: Json, committee: Committee, first: Committee) => Committee} */
function successor({ ending, members, parameters }, committee, first) {
  checkCertified(ending, committee);
  const [chain, epoch] = [committee.chain, committee.epoch + 1];
  const listed = list(members, ({ addresses, api, ...each }) => [
    ...[text(each.name), u64(each.stake), fixed(each.public_key, 96)],
    ...[fixed(each.proof_of_possession, 48), fixed(each.identity)],
    ...[u64(addresses.length), u64(api !== undefined)],
    ...addresses.concat(api ?? []).map(text),
  ]);
  const changed = parameters ? [text('parameters'), table(parameters, entry)] : [];
  const digest = hash('members', chain, u64(epoch), listed, ...changed);
  demand(bytesToHex(digest) === ending.checkpoint.next, 'other members took over');
  const protocol = parameters ? (parameters.protocol ?? 1) : first.protocol;
  return { chain, epoch, protocol, members };
}

/** @type {(leaf: Uint8Array, path: Json) => Uint8Array} */
function follow(leaf, { position, leaves, siblings }) {
  let [node, place, width, used] = [leaf, BigInt(position), BigInt(leaves), 0];
  demand(0n <= place && place < width, 'a path starts at no leaf');
  const sibling = () => fixed(siblings[used++] ?? '');
  for (; width > 1n; [place, width] = [place / 2n, (width + 1n) / 2n]) {
    if (place % 2n === 1n) node = keyed('merkle-pair', sibling(), node);
    else if (place < width - 1n) node = keyed('merkle-pair', node, sibling());
  }
  demand(used === siblings.length, 'a path is too long');
  return hash('merkle-root', u64(leaves), node);
}

/**
 * The id of a transaction, to compare with that of a receipt.
 * @type {(nonce: string, payload: Uint8Array) => string}
 */
export const transactionId = (nonce, payload) =>
  bytesToHex(blake3(concatBytes(fixed(nonce, 16), payload)));

/**
 * What `receipt` proves. It throws if that is nothing.
 * @param {Json} receipt
 * @param {Json} file The network's first `committee.toml`, parsed.
 * @returns {{ id: string, commit: number, epoch: number, result: Uint8Array | null }}
 */
export function verify(receipt, file) {
  const first = firstCommittee(file);
  let committee = first;
  for (const handover of receipt.handovers) committee = successor(handover, committee, first);
  checkCertified(receipt.certified, committee);

  const { version, id, commit, result: written } = receipt;
  demand([1, 2].includes(version) && version === committee.protocol, 'it has the wrong version');
  demand((written === undefined) === (version === 1), 'its result does not fit its version');
  const isText = typeof written === 'string';
  const result = isText ? utf8ToBytes(written) : written ? hexToBytes(written.hex) : null;
  const returned = result ? [Uint8Array.of(1), result] : [Uint8Array.of(0)];
  const leaf = version === 1 ? fixed(id) : keyed('result', fixed(id), ...returned);
  const executed = hash('executed', u64(commit), follow(leaf, receipt.in_commit));
  const root = bytesToHex(follow(executed, receipt.in_checkpoint));
  demand(root === receipt.certified.checkpoint.transactions, 'the checkpoint does not cover it');
  // One id has many spellings, and a caller that keeps a list of spent ones must be given only one.
  const proved = { id: bytesToHex(fixed(id)), commit: Number(BigInt(commit)) };
  return { ...proved, epoch: committee.epoch, result };
}
