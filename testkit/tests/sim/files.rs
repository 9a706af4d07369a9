//! Scenario files: the ones that ship, and the ones that people get wrong.

use std::fs;
use std::path::Path;

use hammerhead_actors::config::FileError;
use hammerhead_actors::protocol::ValidatorId;
use hammerhead_testkit::{Fault, Network, Report, Scenario, millis, secs};

use crate::support::*;

pub(crate) fn read(text: impl AsRef<[u8]>) -> Result<Scenario, FileError> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("mine.toml"), text).unwrap();
    Scenario::from_file(folder.path().join("mine.toml"))
}

#[test]
fn every_shipped_scenario_shows_what_its_comment_says() {
    type Lesson = fn(&Report) -> bool;
    let lessons: [(&str, Lesson); 10] = [
        ("byzantine", |report| report.passed() && report.equivocations > 0),
        ("changing-committee", |report| report.passed() && report.history.anchors[4] > 0),
        ("crash-and-return", |report| report.passed() && report.history.skips[3] > 0),
        ("fork", |report| !report.agreed),
        ("overload", |report| report.passed() && report.refused > report.committed),
        ("partition", |report| report.passed() && report.latency_ms.p99 > 3000.0),
        ("power-cut", |report| report.passed() && report.refused > 0),
        ("sentries", |report| report.passed() && report.committed == report.submitted),
        ("slow-leaders", |report| {
            report.passed()
                && [5, 6].iter().all(|slow| report.demoted.contains(&ValidatorId(*slow)))
        }),
        ("upgrade", |report| report.passed() && report.history.anchors[4] > 0),
    ];
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("scenarios");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), lessons.len());
    for (name, holds) in lessons {
        let scenario = Scenario::from_file(folder.join(name).with_extension("toml")).unwrap();
        let report = scenario.simulate(0).unwrap();
        assert!(holds(&report), "{name}: {report:?}");
    }
}

#[test]
fn a_saved_scenario_gives_the_same_run() {
    let by_hand = light()
        .stakes([3, 2, 2, 1])
        .load_to([A, C])
        .warmup(millis(300))
        .cores(2)
        .network(Network::regions(vec![vec![1.0, 9.0], vec![9.0, 1.0]]).bandwidth(50.0))
        .fault(Fault::clock_skew([A], -1500).at_round(4))
        .fault(Fault::power_loss([B]).at_step(90).lasts(ROUND))
        .fault(Fault::cut([A, C]).at(secs(1)).until(secs(2)));
    let digest = |scenario: &Scenario| scenario.simulate(5).unwrap().run_digest;
    for scenario in (0..5).map(|seed| Scenario::default().drawn(seed)).chain([by_hand]) {
        assert_eq!(digest(&read(scenario.to_toml()).unwrap()), digest(&scenario));
    }
}

#[test]
fn every_drawn_scenario_reads_back_as_it_was_written() {
    for text in (0..300).map(|seed| Scenario::default().drawn(seed).to_toml()) {
        assert_eq!(read(&text).unwrap().to_toml(), text);
    }
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let text = "load = 7\n\n[[fault]]\nkind = \"crash\"\nvalidators = [1]\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [windows.into_bytes(), utf16] {
        assert_eq!(read(saved).unwrap().to_toml(), read(text).unwrap().to_toml());
    }
}

#[test]
fn a_mistake_is_named_with_its_file_and_line() {
    let second_fault = |keys| {
        format!(
            "[[fault]]\nkind = \"crash\"\nvalidators = [0]\n[[fault]]\nvalidators = [1]\n{keys}"
        )
    };
    for (text, line, cause) in [
        ("load = 1\nvalidatros = 4".into(), 2, "`validators`"),
        ("load = 1\nduration = \"soon\"".into(), 2, "duration"),
        ("load = -1".into(), 1, "-1"),
        ("\nnetwork = \"asw\"".into(), 2, "lan, aws"),
        ("\nversion = 2\nnovelty = 1".into(), 2, "version 2"),
        (second_fault("kind = \"crahs\""), 4, "`crash`"),
        (second_fault("kind = \"slow\""), 4, "delay = \"400ms\""),
        (second_fault("kind = \"custom\""), 4, "`name = "),
        (second_fault("kind = \"crash\"\nname = \"echo\""), 4, "has no `name`"),
        (second_fault("kind = \"crash\"\nrate = 0.5"), 4, "has no `rate`"),
        (second_fault("kind = \"crash\"\nuntill = \"1s\""), 7, "`until`"),
        (second_fault("kind = \"crash\"\nat = \"1s\"\nat_round = 3"), 4, "one of `at`"),
        (second_fault("kind = \"clock-skew\"\noffset = \"1 lunch\""), 4, "`offset`"),
    ] {
        let error = read(&text).err().unwrap().to_string();
        let placed = error.contains("mine.toml") && error.contains(&format!("line {line}"));
        assert!(placed && error.contains(cause), "{text}\ngave: {error}");
    }
}

#[test]
fn a_scenario_that_cannot_run_says_why() {
    for (scenario, cause) in [
        (light().crashed(4), "`crashed` must be less than the 4"),
        (light().load_to([4]), "`load_to` must name validators from 0 to 3"),
        (light().parameters(|all| all.policy = "hamerhead".into()), "`hammerhead`"),
        (light().network(Network::regions(vec![vec![1.0, 2.0]])), "square"),
        (light().fault(Fault::crash([9])), "fault 1 (`crash`): there is no validator 9"),
        (light().fault(Fault::loss([A], f64::NAN)), "`rate` must be from 0 to 1"),
        (light().fault(Fault::twin([A]).at(secs(2)).until(secs(1))), "`until` must be after"),
        (light().fault(Fault::twin([A]).at_step(1)), "`at_step` is only for a crash"),
    ] {
        let error = scenario.simulate(1).unwrap_err().to_string();
        assert!(error.contains(cause), "expected {cause:?}, got {error:?}");
    }
}
