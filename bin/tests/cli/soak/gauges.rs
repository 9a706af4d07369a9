//! What a node takes of its machine, in MiB, and what it has counted.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::network::Network;

const BLOCK_BYTES: u64 = 512;

impl Network {
    pub(super) fn memory_mib(&self, node: usize) -> u64 {
        self.process_mib(node, "VmRSS:")
    }

    /// The most since it started, as the kernel has kept count.
    pub(super) fn peak_memory_mib(&self, node: usize) -> u64 {
        self.process_mib(node, "VmHWM:")
    }

    fn process_mib(&self, node: usize, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid(node))).unwrap();
        let kib = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
        kib.unwrap_or_else(|| panic!("node {node} has ended")).trim().parse::<u64>().unwrap() >> 10
    }

    /// The value of the series called `name`, labels included.
    pub(super) async fn metric(&self, node: usize, name: &str) -> u64 {
        let metrics = self.get(node, "/metrics").send().await.unwrap().text().await.unwrap();
        let value = metrics.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.expect(name).parse().unwrap()
    }

    pub(super) fn disk_mib(&self, node: usize) -> u64 {
        allocated_bytes(&self.config(node).data) >> 20
    }
}

fn allocated_bytes(folder: &Path) -> u64 {
    let entries = folder.read_dir().unwrap().map(Result::unwrap);
    let sizes = entries.map(|entry| match entry.metadata() {
        Ok(inner) if inner.is_dir() => allocated_bytes(&entry.path()),
        Ok(file) => file.blocks() * BLOCK_BYTES,
        // The node has just deleted it.
        Err(_) => 0,
    });
    sizes.sum()
}
