//! Too much load, and load for long.

use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};
use nix::unistd::Pid;
use tokio::time::sleep;

use super::load::{Load, accepted};
use super::{ALL, MAX_MEMORY_MIB, scaled_seconds};
use crate::network::Network;

const KEEP_MIB: u64 = 1024;
/// For snapshots, segments that are partly pruned, and what RocksDB has yet to compact.
const DISK_ALLOWANCE_MIB: u64 = 512;
const SAMPLES_PER_PERIOD: u32 = 30;
const PERIODS: usize = 20;
/// What is flat may still be this much higher in the last quarter of a run than in the second.
const MAX_GROWTH: f64 = 1.1;

async fn pruning_network() -> Network {
    Network::started(&format!("--validators 4 --keep-bytes {}", KEEP_MIB << 20)).await
}

/// Leaves one core to this thread and the loads that it starts. Making transactions that are then
/// refused would otherwise take the validators' processor, as no real client can.
async fn network_apart_from_its_load() -> Network {
    let this_thread = Pid::from_raw(0);
    let (mut validators, mut load) = (sched_getaffinity(this_thread).unwrap(), CpuSet::new());
    let last = (0..CpuSet::count()).rfind(|core| validators.is_set(*core) == Ok(true)).unwrap();
    validators.unset(last).and(load.set(last)).unwrap();
    sched_setaffinity(this_thread, &validators).expect("this test needs two cores");
    let network = pruning_network().await;
    sched_setaffinity(this_thread, &load).unwrap();
    network
}

/// Prints each validator's peak memory, and gives the highest.
fn peak_memory_mib(network: &Network) -> u64 {
    let peaks = ALL.map(|node| network.peak_memory_mib(node));
    println!("peak memory so far: {peaks:?} MiB");
    peaks.into_iter().max().unwrap()
}

async fn refusals_for_being_full(network: &Network, node: usize) -> u64 {
    network.metric(node, r#"hammerhead_refusals_total{reason="full"}"#).await
}

/// What validator 0 executes a second over `length`, less a first fifth in which the queues fill.
async fn steady_throughput(network: &Network, length: Duration) -> u64 {
    sleep(length / 5).await;
    let (before, start) = (network.count(0).await, Instant::now());
    sleep(length - length / 5).await;
    ((network.count(0).await - before) as f64 / start.elapsed().as_secs_f64()) as u64
}

#[tokio::test]
#[ignore = "soak"]
async fn ten_times_the_peak_is_refused_with_throughput_and_memory_intact() {
    let (network, mut stored) = (network_apart_from_its_load().await, 0);
    let mut offer = async |rate: u64, seconds: u64| {
        let length = scaled_seconds(seconds);
        let load = Load::start(&network, rate, length);
        let throughput = steady_throughput(&network, length).await;
        stored += accepted(&load.report());
        println!("  {throughput} tx/s executed after the warm-up");
        throughput
    };
    println!("finding the peak");
    let (mut rate, mut peak) = (10_000, 0);
    loop {
        peak = peak.max(offer(rate, 10).await);
        if rate > 2 * peak {
            break;
        }
        rate += rate / 2;
    }
    assert!(peak > 0);
    peak_memory_mib(&network);

    println!("ten times the peak of {peak} tx/s");
    let overloaded = 100 * offer(10 * peak, 60).await / peak;
    peak_memory_mib(&network);

    println!("the same with validator 3 frozen");
    network.signal(3, SIGSTOP);
    let beside_frozen = 100 * offer(10 * peak, 60).await / peak;
    peak_memory_mib(&network);

    println!("the same with no quorum");
    network.signal(2, SIGSTOP);
    let refused_before = refusals_for_being_full(&network, 0).await;
    offer(10 * peak, 30).await;
    let refusals = refusals_for_being_full(&network, 0).await - refused_before;
    peak_memory_mib(&network);
    println!("{overloaded}% of the peak, and {beside_frozen}% beside a frozen peer");

    for node in [2, 3] {
        network.signal(node, SIGCONT);
    }
    for node in ALL {
        network.await_count(node, stored).await;
    }
    println!("thawed: all {stored} accepted transactions have executed on every validator");
    assert!(peak_memory_mib(&network) < MAX_MEMORY_MIB);
    assert!(overloaded > 80 && beside_frozen > 80 && refusals > 0);
}

/// Each validator's use over one period, in MiB.
struct Period {
    mean_memory: [u64; 4],
    peak_disk: [u64; 4],
}

async fn watch(network: &Network, length: Duration) -> Period {
    let (mut memory, mut peak_disk) = ([0; 4], [0; 4]);
    for _ in 0..SAMPLES_PER_PERIOD {
        sleep(length / SAMPLES_PER_PERIOD).await;
        for node in ALL {
            memory[node] += network.memory_mib(node);
            peak_disk[node] = network.disk_mib(node).max(peak_disk[node]);
        }
    }
    Period { mean_memory: memory.map(|total| total / u64::from(SAMPLES_PER_PERIOD)), peak_disk }
}

/// The highest ratio, for any validator, of the last quarter to the second.
fn growth(periods: &[Period], figure: impl Fn(&Period) -> [u64; 4]) -> f64 {
    let quarters: Vec<_> = periods.chunks(PERIODS / 4).collect();
    let total = |quarter: usize, node: usize| {
        quarters[quarter].iter().map(|period| figure(period)[node]).sum::<u64>() as f64
    };
    ALL.map(|node| total(3, node) / total(1, node)).into_iter().fold(0.0, f64::max)
}

#[tokio::test]
#[ignore = "soak"]
async fn memory_and_disk_level_off_in_twenty_minutes_of_load() {
    let (network, length) = (pruning_network().await, scaled_seconds(60));
    let (load, mut periods) = (Load::start(&network, 10_000, Load::LONG), Vec::new());
    for number in 1..=PERIODS as u32 {
        let period = watch(&network, length).await;
        let Period { mean_memory, peak_disk } = period;
        println!("{:?}: memory {mean_memory:?} MiB, disk {peak_disk:?} MiB", length * number);
        periods.push(period);
    }
    let memory_growth = growth(&periods, |period| period.mean_memory);
    let disk_growth = growth(&periods, |period| period.peak_disk);
    println!("last quarter to second: memory {memory_growth:.2}, disk {disk_growth:.2}");
    let peak_memory = peak_memory_mib(&network);
    let peak_disk = periods.iter().flat_map(|period| period.peak_disk).max().unwrap();

    let stored = accepted(&load.stop());
    for node in ALL {
        network.await_count(node, stored).await;
    }
    assert!(peak_memory < MAX_MEMORY_MIB && memory_growth < MAX_GROWTH);
    assert!(peak_disk < KEEP_MIB + DISK_ALLOWANCE_MIB && disk_growth < MAX_GROWTH);
}
