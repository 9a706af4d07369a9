//! The stream of commits.
//!
//! A commit can be far larger than a node could hold for each reader, and its JSON six times as
//! large again. So a stream reads a part of a commit, writes that a chunk at a time, and goes on
//! only once the connection has taken the chunk.

use std::collections::VecDeque;

use bytes::Bytes;
use futures::{Stream, stream};
use hammerhead_net::api::{Commit, Tag};
use serde::Serialize;

use super::Shared;
use super::error::{Answer, ApiError};
use super::limits::{STREAM_CHUNK_BYTES, STREAM_PART_BYTES};
use crate::node::{CommitCursor, CommitPart};
use crate::{Node, OrderedCommit, OrderedTransaction, Tags};

/// The JSON of every commit from `from` on, one a line. `held` lives as long as the stream.
pub(super) fn lines(
    api: Shared,
    node: Node,
    from: CommitCursor,
    held: impl Sized,
) -> impl Stream<Item = Answer<Bytes>> {
    let start = (api, node, from, Writer::default(), held);
    stream::try_unfold(start, |(api, node, mut cursor, mut writer, held)| async move {
        while writer.is_empty() {
            let is_first = cursor.is_at_start();
            match node.commit_part(cursor, STREAM_PART_BYTES).await {
                Ok(CommitPart { commit, next }) => {
                    writer.add(commit, is_first, next.is_at_start())?;
                    cursor = next;
                }
                // A reader that pruning overtakes finds the stream ended, and learns why when it
                // asks again. In the middle of a line the end must not look like an orderly one.
                Err(_) if is_first => return Ok(None),
                Err(error) => return Err(error.into()),
            }
        }
        let (chunk, writer) = api.write_aside(move || Ok((writer.next_chunk()?, writer))).await?;
        Ok(Some((chunk, (api, node, cursor, writer, held))))
    })
}

/// What is still to be written of a line.
enum Piece {
    Json(Bytes),
    /// The inside of a string, which is valid UTF-8.
    Text(Bytes),
    /// Bytes to write as hexadecimal digits.
    Hex(Bytes),
    Transaction(OrderedTransaction),
}

const fn json(text: &'static str) -> Piece {
    Piece::Json(Bytes::from_static(text.as_bytes()))
}

/// `bytes` as [`Data`](hammerhead_net::api::Data) writes them.
fn data(bytes: Option<Bytes>) -> [Piece; 3] {
    match bytes {
        None => [json("null"), json(""), json("")],
        Some(text) if str::from_utf8(&text).is_ok() => [json("\""), Piece::Text(text), json("\"")],
        Some(bytes) => [json(r#"{"hex":""#), Piece::Hex(bytes), json(r#""}"#)],
    }
}

fn to_json(value: &(impl Serialize + ?Sized)) -> Answer<Bytes> {
    serde_json::to_vec(value).map(Bytes::from).map_err(ApiError::unavailable)
}

/// The end of a transaction's object, which names `tags` only where there is something to say.
fn closing_with(tags: &Tags) -> Answer<Piece> {
    let shown: Vec<Tag> = tags.iter().map(|(key, value)| Tag::new(key, value)).collect();
    let end = if tags.is_truncated() { r#","tags_truncated":true}"# } else { "}" };
    if shown.is_empty() {
        return Ok(json(end));
    }
    Ok(Piece::Json([br#","tags":"#, &to_json(&shown)?[..], end.as_bytes()].concat().into()))
}

/// Writes what serde would for a `Commit<Vec<ExecutedTransaction>>`, but in chunks.
#[derive(Default)]
struct Writer {
    pieces: VecDeque<Piece>,
    needs_comma: bool,
}

impl Writer {
    fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    fn add(&mut self, commit: OrderedCommit, is_first: bool, is_last: bool) -> Answer<()> {
        const END: &str = "]}";
        if is_first {
            // `transactions` is the last field, so this leaves its list open.
            let empty = to_json(&Commit::new(commit.commit, commit.swap, [(); 0]))?;
            self.pieces.push_back(Piece::Json(empty.slice(..empty.len() - END.len())));
            self.needs_comma = false;
        }
        self.pieces.extend(commit.transactions.into_iter().map(Piece::Transaction));
        if is_last {
            self.pieces.extend([json(END), json("\n")]);
        }
        Ok(())
    }

    fn next_chunk(&mut self) -> Answer<Bytes> {
        let mut chunk = Vec::new();
        while chunk.len() < STREAM_CHUNK_BYTES
            && let Some(piece) = self.pieces.pop_front()
        {
            match piece {
                Piece::Json(json) => chunk.extend_from_slice(&json),
                Piece::Text(text) => {
                    // The slice may end inside a character, which then goes with the rest.
                    let slice = &text[..text.len().min(STREAM_CHUNK_BYTES)];
                    let whole = slice.utf8_chunks().next().map_or("", |chunk| chunk.valid());
                    let quoted = to_json(whole)?;
                    chunk.extend_from_slice(&quoted[1..quoted.len() - 1]);
                    self.put_back(text.slice(whole.len()..), Piece::Text);
                }
                Piece::Hex(mut bytes) => {
                    let slice = bytes.split_to(bytes.len().min(STREAM_CHUNK_BYTES));
                    chunk.extend_from_slice(hex::encode(slice).as_bytes());
                    self.put_back(bytes, Piece::Hex);
                }
                Piece::Transaction(OrderedTransaction { id, payload, result, tags }) => {
                    let comma =
                        if std::mem::replace(&mut self.needs_comma, true) { "," } else { "" };
                    chunk.extend_from_slice(
                        format!(r#"{comma}{{"id":"{id}","payload":"#).as_bytes(),
                    );
                    let fields = data(Some(payload)).into_iter().chain([json(r#","result":"#)]);
                    let fields = fields.chain(data(result)).chain([closing_with(&tags)?]);
                    fields.rev().for_each(|piece| self.pieces.push_front(piece));
                }
            }
        }
        Ok(chunk.into())
    }

    fn put_back(&mut self, rest: Bytes, kind: fn(Bytes) -> Piece) {
        if !rest.is_empty() {
            self.pieces.push_front(kind(rest));
        }
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_net::api::{Data, ExecutedTransaction};
    use hammerhead_protocol::TransactionId;

    use super::*;

    #[test]
    fn the_chunks_are_small_and_add_up_to_what_serde_writes() {
        let long = 10 * STREAM_CHUNK_BYTES;
        let samples: [Bytes; 5] = [
            Bytes::new(),
            "a \"quote\" and a \\ and a\n".into(),
            vec![0xFF; long].into(),
            vec![1; long].into(),
            "a€😀é".repeat(long / 8).into(),
        ];
        let (mut writer, mut expected) = (Writer::default(), Vec::new());
        let results = samples.iter().rev().skip(1).cloned().map(Some).chain([None]);
        let tags = [vec![], vec![("\"", "\n"), ("é", "")], vec![("k", "v"); 99]];
        let tags = tags.map(Tags::from_iter).into_iter().chain([Tags::dropped()]).cycle();
        for ((payload, result), tags) in samples.iter().cloned().zip(results).zip(tags) {
            let id = TransactionId([7; 32]);
            let mut shown =
                ExecutedTransaction::new(id, Data(payload.clone()), result.clone().map(Data));
            shown.tags = tags.iter().map(|(key, value)| Tag::new(key, value)).collect();
            shown.tags_truncated = tags.is_truncated();
            expected.push(serde_json::to_string(&shown).unwrap());
            writer.pieces.push_back(Piece::Transaction(OrderedTransaction {
                id,
                payload,
                result,
                tags,
            }));
        }
        let mut written = Vec::new();
        while !writer.is_empty() {
            let chunk = writer.next_chunk().unwrap();
            assert!(chunk.len() <= 7 * STREAM_CHUNK_BYTES, "{}", chunk.len());
            written.extend_from_slice(&chunk);
        }
        assert!(written == expected.join(",").as_bytes());
    }
}
