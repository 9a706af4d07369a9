//! Checks RocksDB's write-ahead logs and its manifest before RocksDB reads them.
//!
//! A crash can leave the last record of such a file unfinished, and dropping that record is right.
//! But RocksDB treats damage in the same way: it drops the bad record and all after it without a
//! word, and the validator forgets what it has signed. Its stricter modes still take a damaged
//! length near the end for a torn record, and refuse a tail that a power loss left as zeros.
//!
//! The format is that of `db/log_format.h` in RocksDB: blocks of 32 KiB, filled with records that
//! each start with a masked CRC-32C, a length and a type.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::fault::Fault;

const BLOCK_BYTES: usize = 32 << 10;
const HEADER_BYTES: usize = 7;
/// The checksum covers the record from its type on.
const TYPE_OFFSET: usize = 6;
/// A whole write; its first, middle and last fragments; the note about the preceding log.
const TYPES: [u8; 5] = [1, 2, 3, 4, 130];
/// A disk writes this much at once, or none of it.
const SECTOR_BYTES: usize = 512;
const CURRENT: &str = "CURRENT";
const MANIFEST_PREFIX: &str = "MANIFEST-";

#[derive(Debug, PartialEq, Eq)]
enum Condition {
    Whole,
    /// The last record was never finished.
    Torn,
    /// The record at this offset is not what was written.
    Damaged(usize),
}

#[derive(Clone, Copy)]
struct Header {
    checksum: u32,
    kind: u8,
    /// The offset just after the record.
    end: usize,
}

impl Header {
    fn at(log: &[u8], start: usize) -> Option<Self> {
        let [a, b, c, d, low, high, kind] = *log.get(start..)?.first_chunk()?;
        let masked = u32::from_le_bytes([a, b, c, d]);
        Some(Self {
            checksum: masked.wrapping_sub(0xA282_EAD8).rotate_left(15),
            kind,
            end: start + HEADER_BYTES + usize::from(u16::from_le_bytes([low, high])),
        })
    }
}

fn block_end(offset: usize) -> usize {
    (offset + 1).next_multiple_of(BLOCK_BYTES)
}

/// Where the record at `start` ends, if it is whole.
fn sound_record(log: &[u8], start: usize) -> Option<usize> {
    let header = Header::at(log, start).filter(|header| header.end <= block_end(start))?;
    let covered = log.get(start + TYPE_OFFSET..header.end)?;
    (crc32c::crc32c(covered) == header.checksum).then_some(header.end)
}

fn condition(log: &[u8]) -> Condition {
    let mut start = 0;
    while start < log.len() {
        if block_end(start) - start < HEADER_BYTES {
            start = block_end(start);
        } else if let Some(end) = sound_record(log, start) {
            start = end;
        } else {
            return if is_torn(log, start) { Condition::Torn } else { Condition::Damaged(start) };
        }
    }
    Condition::Whole
}

/// Whether the bad record at `start` is what an interrupted append leaves.
fn is_torn(log: &[u8], start: usize) -> bool {
    // After a power loss, a file can end in sectors that were allotted to it and never written.
    let Some(last) = log[start..].iter().rposition(|byte| *byte != 0) else { return true };
    let written = &log[..(start + last + 1).next_multiple_of(SECTOR_BYTES).min(log.len())];
    let Some(header) = Header::at(written, start) else { return true };
    if header.end <= written.len() || header.end > block_end(start) || !TYPES.contains(&header.kind)
    {
        return false;
    }
    // If the checksum fits some shorter length, the record is all there and its length is damaged.
    let mut checksum = 0;
    !written[start + TYPE_OFFSET..].iter().any(|byte| {
        checksum = crc32c::crc32c_append(checksum, &[*byte]);
        checksum == header.checksum
    })
}

/// Undoes one flipped bit in the record at `start`, and returns the offset of its byte.
///
/// Within a block, any two records with a right CRC-32C differ in at least four bits. So at most
/// one flip fits, and two flipped bits are never taken for one.
fn unflip(log: &mut [u8], start: usize) -> Option<usize> {
    let end = Header::at(log, start)?.end.min(block_end(start)).min(log.len());
    for offset in start..end {
        for bit in 0..u8::BITS {
            log[offset] ^= 1 << bit;
            if sound_record(log, start).is_some() {
                return Some(offset);
            }
            log[offset] ^= 1 << bit;
        }
    }
    None
}

fn files(index: &Path, wanted: impl Fn(&str) -> bool) -> Result<Vec<PathBuf>, Fault> {
    let mut found = Vec::new();
    for entry in fs::read_dir(index)? {
        let entry = entry?;
        found.extend(entry.file_name().to_str().is_some_and(&wanted).then(|| entry.path()));
    }
    found.sort();
    Ok(found)
}

fn write_ahead_logs(index: &Path) -> Result<Vec<PathBuf>, Fault> {
    files(index, |name| name.ends_with(".log"))
}

fn manifests(index: &Path) -> Result<Vec<PathBuf>, Fault> {
    files(index, |name| name.starts_with(MANIFEST_PREFIX))
}

fn name(file: &Path) -> String {
    file.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// The manifest that `CURRENT` names.
fn current_manifest(index: &Path) -> Result<PathBuf, Fault> {
    if !index.join(CURRENT).try_exists()? {
        return Err(Fault::Damaged("`index/CURRENT` is missing".into()));
    }
    let named = fs::read(index.join(CURRENT))?;
    let is_named = |file: &PathBuf| format!("{}\n", name(file)).as_bytes() == named;
    let manifest = manifests(index)?.into_iter().find(is_named);
    manifest.ok_or_else(|| Fault::Damaged("`index/CURRENT` names no manifest there".into()))
}

fn logs_and_manifest(index: &Path) -> Result<Vec<PathBuf>, Fault> {
    Ok([vec![current_manifest(index)?], write_ahead_logs(index)?].concat())
}

/// Whether the database in `index` has never been written to. RocksDB makes its first log last, and
/// refuses to open a database that has none.
pub(crate) fn is_unborn(index: &Path) -> Result<bool, Fault> {
    Ok(files(index, |name| name.ends_with(".log") || name.ends_with(".sst"))?.is_empty())
}

/// Fails if a log or the manifest is damaged. Returns the names of those with a torn end.
pub(super) fn verify(index: &Path) -> Result<Vec<String>, Fault> {
    let mut torn = Vec::new();
    for file in logs_and_manifest(index)? {
        let log = fs::read(&file)?;
        match condition(&log) {
            Condition::Whole => {}
            Condition::Torn => torn.push(name(&file)),
            Condition::Damaged(start) => {
                return Err(Fault::Damaged(format!(
                    "the record at byte {start} of {} in `index/{}` is not what was written",
                    log.len(),
                    name(&file)
                )));
            }
        }
    }
    Ok(torn)
}

/// Restores what can be restored exactly, and says what that was.
pub(super) fn mend(index: &Path) -> Result<Vec<String>, Fault> {
    let mut mended = Vec::new();
    if index.is_dir()
        && let Err(Fault::Damaged(_)) = current_manifest(index)
        && let [only] = &manifests(index)?[..]
    {
        fs::write(index.join(CURRENT), format!("{}\n", name(only)))?;
        File::open(index.join(CURRENT))?.sync_all()?;
        mended.push("wrote `index/CURRENT` again".to_owned());
    }
    for path in logs_and_manifest(index)? {
        let mut log = fs::read(&path)?;
        while let Condition::Damaged(start) = condition(&log)
            && let Some(offset) = unflip(&mut log, start)
        {
            let file = File::options().write(true).open(&path)?;
            file.write_all_at(&log[offset..=offset], offset as u64)?;
            file.sync_all()?;
            let name = name(&path);
            mended.push(format!("restored a flipped bit at byte {offset} of `index/{name}`"));
        }
    }
    Ok(mended)
}

/// Ends each damaged write-ahead log before its first bad record, and says so. What it held is
/// kept beside the index.
///
/// If a power loss left a hole among writes that were never synced, this loses nothing that was
/// promised. But nothing in a log tells how far it was synced, so only an operator can decide it.
pub(super) fn cut_at_damage(index: &Path) -> Result<Vec<String>, Fault> {
    let mut cuts = Vec::new();
    for path in write_ahead_logs(index)? {
        let log = fs::read(&path)?;
        if let Condition::Damaged(start) = condition(&log) {
            let (name, lost) = (name(&path), log.len() - start);
            fs::write(index.with_file_name(format!("set-aside-{name}")), &log)?;
            let file = File::options().write(true).open(&path)?;
            file.set_len(start as u64)?;
            file.sync_all()?;
            cuts.push(format!(
                "gave up the last {lost} bytes of `index/{name}`, with whatever the node had signed \
                 or accepted in them; count it as faulty until it is healthy"
            ));
        }
    }
    Ok(cuts)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A log that RocksDB wrote, of a few small records.
    fn real_log() -> Vec<u8> {
        let folder = tempfile::tempdir().unwrap();
        let database = rocksdb::DB::open_default(folder.path()).unwrap();
        (1..=6).for_each(|key| database.put([key], vec![key; 30 * usize::from(key)]).unwrap());
        fs::read(write_ahead_logs(folder.path()).unwrap().pop().unwrap()).unwrap()
    }

    #[test]
    fn every_flipped_bit_is_damage_and_can_be_restored() {
        let whole = real_log();
        assert_eq!(condition(&whole), Condition::Whole);
        for bit in 0..whole.len() * 8 {
            let mut log = whole.clone();
            log[bit / 8] ^= 1 << (bit % 8);
            let Condition::Damaged(start) = condition(&log) else { panic!("bit {bit} is missed") };
            assert_eq!(unflip(&mut log, start), Some(bit / 8));
            assert!(log == whole);
        }
    }

    #[test]
    fn a_log_that_is_cut_or_ends_in_unwritten_sectors_is_not_damaged() {
        let whole = real_log();
        assert!(whole.len() > SECTOR_BYTES);
        for length in 0..whole.len() {
            assert!(!matches!(condition(&whole[..length]), Condition::Damaged(_)), "{length}");
        }
        for written in [0, SECTOR_BYTES, whole.len()] {
            let mut log = whole[..written].to_vec();
            log.resize(4096, 0);
            assert_eq!(condition(&log), Condition::Torn, "{written}");
        }
    }

    #[test]
    fn a_hole_before_sound_records_is_damage() {
        let mut log = real_log();
        log[..SECTOR_BYTES].fill(0);
        assert_eq!(condition(&log), Condition::Damaged(0));
        assert_eq!(unflip(&mut log, 0), None);
    }
}
