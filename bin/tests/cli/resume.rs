//! `hammerhead resume`: the way out when too many validators have lost their data.

use std::fs;

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::network::{Network, transaction};

/// Wipes the `lost` of so many `validators` while each has a header out that was never certified.
async fn stall_and_resume(validators: usize, lost: &[usize]) {
    let all = Vec::from_iter(0..validators);
    let mut network = Network::brisk(&format!("--validators {validators}")).all_started().await;
    network.client(0).execute(&transaction(0, "before")).await.unwrap();
    // Without the others, the last of them proposes once more and gets too few votes.
    let (last, others) = lost.split_last().unwrap();
    let paused = others.first().copied().unwrap_or(1);
    network.stop(paused, SIGKILL).await;
    network.client(*last).enqueue(&transaction(1, "lost with its node")).await.unwrap();
    if others.is_empty() {
        network.await_status(*last, |status| !status.healthy).await;
    }
    network.stop(*last, SIGKILL).await;
    lost.iter().for_each(|node| fs::remove_dir_all(network.config(*node).data).unwrap());
    network.start(&[paused, *last]).await;
    for node in lost {
        network.await_status(*node, |status| status.health.contains("see the `resume`")).await;
    }

    for node in &all {
        network.stop(*node, SIGTERM).await;
    }
    let numbers = Vec::from_iter(lost.iter().map(usize::to_string)).join(",");
    let unconfirmed = network.maintain(*last, &format!("resume --lost {numbers}"));
    assert!(unconfirmed.status == Some(1) && unconfirmed.stdout.contains("may sign again"));
    network.start(&all).await;
    network.await_status(*last, |status| status.health.contains("see the `resume`")).await;

    for node in &all {
        network.stop(*node, SIGTERM).await;
    }
    for node in &all {
        network.maintain(*node, &format!("resume --lost {numbers} --may-sign-twice")).text();
    }
    network.start(&all).await;
    let after = network.client(*last).execute(&transaction(2, "after")).await.unwrap().commit;
    let mut digests = Vec::new();
    for node in all {
        network.await_status(node, |status| status.healthy && status.commit_index >= after).await;
        digests.push(network.client(node).commits(after, 1).await.unwrap()[0].digest);
    }
    assert!(digests.iter().all(|digest| *digest == digests[0]));
}

#[tokio::test]
async fn one_of_three_is_wiped_and_the_network_goes_on_when_told() {
    stall_and_resume(3, &[2]).await;
}

#[tokio::test]
async fn two_of_four_are_wiped_and_the_network_goes_on_when_told() {
    stall_and_resume(4, &[2, 3]).await;
}

#[tokio::test]
async fn it_is_refused_where_nothing_has_to_be_risked() {
    let mut network = Network::new("--validators 4");
    network.maintain(0, "resume --lost 2,3").assert_bad_input("no node has stored anything");
    network.start(&[0]).await;
    assert!(network.maintain(0, "resume --lost 2,3").stderr.contains("in use"));
    network.stop(0, SIGTERM).await;
    network.maintain(0, "resume --lost 3 --may-sign-twice").assert_bad_input("goes on by itself");
    network.maintain(0, "resume --lost 3,4 --may-sign-twice").assert_bad_input("no validator 4");
}
