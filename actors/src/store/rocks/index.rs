//! The RocksDB database: a column family for each [`Column`], and the segments' live counts in the
//! default one.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use bytes::{Buf, BufMut, Bytes};
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB,
    DBCompressionType, DBRawIterator, DBRecoveryMode, DEFAULT_COLUMN_FAMILY_NAME, IteratorMode,
    LogLevel, Options, ReadOptions, WriteBatch, WriteOptions,
};

use super::fault::Fault;
use super::segments::{Location, SegmentId};
use crate::store::{Column, Durability};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// What all columns together gather in memory before one is flushed.
const WRITE_BUFFER_BYTES: usize = 16 * MIB;
const COLUMN_WRITE_BUFFER_BYTES: usize = 8 * MIB;
/// Holds the tables' indexes and filters too, which would otherwise grow with history.
const BLOCK_CACHE_BYTES: usize = 8 * MIB;
/// Bounds what is replayed after a crash.
const MAX_LOG_BYTES: usize = 32 * MIB;
const MAX_MANIFEST_BYTES: usize = 4 * MIB;
const MAX_OPEN_FILES: i32 = 64;
const MAX_INFO_LOGS: usize = 3;
const MAX_INFO_LOG_BYTES: usize = MIB;
/// Executions and snapshots from this size on go to blob files, which compaction does not rewrite.
const MIN_BLOB_BYTES: u64 = 4 << 10;

/// What the index holds under a key of [`Column::Batches`].
pub(super) enum BatchEntry {
    Inline(Bytes),
    At(Location),
}

impl BatchEntry {
    const INLINE: u8 = 0;
    const IN_SEGMENT: u8 = 1;
    const LOCATION_BYTES: usize = 28;

    pub(super) fn encode(&self) -> Vec<u8> {
        match self {
            Self::Inline(value) => [&[Self::INLINE], &value[..]].concat(),
            Self::At(location) => {
                let mut entry = vec![Self::IN_SEGMENT];
                entry.put_u64(location.segment.0);
                entry.put_u64(location.offset);
                entry.put_u64(location.length);
                entry.put_u32(location.checksum);
                entry
            }
        }
    }

    pub(super) fn decode(mut entry: Bytes) -> Result<Self, Fault> {
        match entry.try_get_u8() {
            Ok(Self::INLINE) => Ok(Self::Inline(entry)),
            Ok(Self::IN_SEGMENT) if entry.len() == Self::LOCATION_BYTES => Ok(Self::At(Location {
                segment: SegmentId(entry.get_u64()),
                offset: entry.get_u64(),
                length: entry.get_u64(),
                checksum: entry.get_u32(),
            })),
            _ => Err(Fault::Damaged("the index has a malformed entry for a batch".into())),
        }
    }
}

pub(super) struct Index(DB);

impl Index {
    pub(super) fn open(path: &Path, create: bool) -> Result<Self, Fault> {
        Ok(Self(DB::open_cf_descriptors(&database_options(create)?, path, families())?))
    }

    /// Changes no file.
    pub(super) fn open_read_only(path: &Path) -> Result<Self, Fault> {
        Self::read_only(path, &database_options(false)?)
    }

    /// The same even if a table cannot be opened. Reading from that table fails instead.
    pub(super) fn open_damaged(path: &Path) -> Result<Self, Fault> {
        let mut options = database_options(false)?;
        options.set_paranoid_checks(false);
        Self::read_only(path, &options)
    }

    fn read_only(path: &Path, options: &Options) -> Result<Self, Fault> {
        Ok(Self(DB::open_cf_descriptors_read_only(options, path, families(), false)?))
    }

    fn family(&self, column: Column) -> &ColumnFamily {
        self.0.cf_handle(column.name()).expect("`open` opens every column")
    }

    pub(super) fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        let value = self.0.get_pinned_cf(self.family(column), key)?;
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    pub(super) fn scan(
        &self,
        column: Column,
        keys: Range<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, Fault> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let mut options = ReadOptions::default();
        options.set_iterate_range(keys);
        // Serving history must not push the filters out of the cache.
        options.fill_cache(false);
        let entries = self.0.iterator_cf_opt(self.family(column), options, IteratorMode::Start);
        let entries = entries.map(|entry| entry.map(|(key, value)| (key.into(), value.into())));
        Ok(entries.take(limit).collect::<Result<_, _>>()?)
    }

    /// For reading all of `column`.
    pub(super) fn cursor(&self, column: Column) -> DBRawIterator<'_> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        self.0.raw_iterator_cf_opt(self.family(column), options)
    }

    /// How many batches each segment holds that have not been deleted.
    pub(super) fn live_counts(&self) -> Result<BTreeMap<SegmentId, u64>, Fault> {
        let number = |bytes: &[u8]| {
            let malformed = |_| Fault::Damaged("the index has a malformed live count".into());
            bytes.try_into().map(u64::from_be_bytes).map_err(malformed)
        };
        let counts = self.0.iterator(IteratorMode::Start).map(|entry| {
            let (segment, count) = entry?;
            Ok((SegmentId(number(&segment)?), number(&count)?))
        });
        counts.collect()
    }

    pub(super) fn update(&self) -> Update<'_> {
        Update { index: self, batch: WriteBatch::default() }
    }
}

/// Changes to the index that take effect together.
pub(super) struct Update<'a> {
    index: &'a Index,
    batch: WriteBatch,
}

impl Update<'_> {
    pub(super) fn set(&mut self, column: Column, key: &[u8], value: Option<&[u8]>) {
        match value {
            Some(value) => self.batch.put_cf(self.index.family(column), key, value),
            None => self.batch.delete_cf(self.index.family(column), key),
        }
    }

    pub(super) fn set_live_count(&mut self, segment: SegmentId, count: u64) {
        match count {
            0 => self.batch.delete(segment.0.to_be_bytes()),
            _ => self.batch.put(segment.0.to_be_bytes(), count.to_be_bytes()),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.batch.size_in_bytes()
    }

    pub(super) fn commit(self, durability: Durability) -> Result<(), rocksdb::Error> {
        let sync = durability == Durability::Synced;
        if self.batch.is_empty() {
            return self.index.0.flush_wal(sync);
        }
        let mut options = WriteOptions::default();
        options.set_sync(sync);
        self.index.0.write_opt(self.batch, &options)
    }
}

fn families() -> impl Iterator<Item = ColumnFamilyDescriptor> {
    let cache = Cache::new_lru_cache(BLOCK_CACHE_BYTES);
    let columns = Column::ALL.iter().map(|column| (column.name(), is_bulky(*column)));
    columns
        .chain([(DEFAULT_COLUMN_FAMILY_NAME, false)])
        .map(move |(name, bulky)| ColumnFamilyDescriptor::new(name, column_options(&cache, bulky)))
}

fn is_bulky(column: Column) -> bool {
    matches!(column, Column::Executions | Column::Snapshots)
}

pub(crate) fn database_options(create: bool) -> Result<Options, rocksdb::Error> {
    // Without this, a power loss could keep the start of one log file and lose the end of the one
    // before it, and recovery would replay across the hole.
    let mut options = Options::default().get_options_from_string("track_and_verify_wals=true")?;
    // This stops at any bad record, so `logs::verify` must first have ruled out damage.
    options.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
    options.create_if_missing(create);
    options.create_missing_column_families(true);
    options.set_db_write_buffer_size(WRITE_BUFFER_BYTES);
    options.set_max_total_wal_size(MAX_LOG_BYTES as u64);
    options.set_max_manifest_file_size(MAX_MANIFEST_BYTES);
    options.set_manifest_preallocation_size(64 * KIB);
    options.set_max_open_files(MAX_OPEN_FILES);
    options.set_table_cache_num_shard_bits(0);
    options.set_max_file_opening_threads(1);
    options.set_skip_stats_update_on_db_open(true);
    // Tables reach the disk in small steps, so that no sync of the log queues behind a whole one.
    options.set_bytes_per_sync(MIB as u64);
    options.set_avoid_unnecessary_blocking_io(true);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(MAX_INFO_LOGS);
    options.set_max_log_file_size(MAX_INFO_LOG_BYTES);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    Ok(options)
}

pub(crate) fn column_options(cache: &Cache, bulky: bool) -> Options {
    let mut tables = BlockBasedOptions::default();
    tables.set_block_cache(cache);
    tables.set_block_size(16 * KIB);
    // Nearly every lookup of a batch that is about to be written is a miss.
    tables.set_bloom_filter(10.0, false);
    tables.set_cache_index_and_filter_blocks(true);
    tables.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    tables.set_partition_filters(true);

    let mut options = Options::default();
    options.set_block_based_table_factory(&tables);
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(COLUMN_WRITE_BUFFER_BYTES);
    options.set_arena_block_size(128 * KIB);
    options.set_target_file_size_base(16 * MIB as u64);
    options.set_max_bytes_for_level_base(64 * MIB as u64);
    options.set_enable_blob_files(bulky);
    options.set_min_blob_size(MIN_BLOB_BYTES);
    options
}
