//! Writing and checking a copy of the repository's pages, with invented results.

use std::cell::Cell;
use std::fs;

use tempfile::TempDir;

use super::*;
use crate::failure::Failure;
use crate::trials::Trial;

const PAGES: [&str; 4] = ["README.md", "docs/topologies.md", "docs/policies.md", "docs/paper.md"];

/// Every run takes about a second, but for those of `changed`, which take `factor` times that.
fn invented(trials: &[Trial], changed: &str, factor: f64) -> Results {
    Results::invented(trials, |trial, seed, report| {
        let factor = if trial.name == changed { factor } else { 1.0 };
        report.latency_ms.mean = factor * (1000.0 + 10.0 * seed as f64);
        report.history.latency_by_second = vec![Some(1000.0); 100];
    })
}

/// The pages and the scenarios, with no recorded results and a mark in every block.
fn checkout() -> TempDir {
    let (source, copy) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join(".."), TempDir::new().unwrap());
    for folder in ["docs/img", "testkit/experiments"] {
        fs::create_dir_all(copy.path().join(folder)).unwrap();
    }
    for page in PAGES {
        let text = fs::read_to_string(source.join(page)).unwrap();
        let marked = text.replace("<!-- end of figures", "unwritten<!-- end of figures");
        fs::write(copy.path().join(page), marked).unwrap();
    }
    for entry in fs::read_dir(source.join("testkit/experiments")).unwrap().map(Result::unwrap) {
        if entry.path().is_file() {
            let target = copy.path().join("testkit/experiments").join(entry.file_name());
            fs::copy(entry.path(), target).unwrap();
        }
    }
    copy
}

fn write_all(root: &Path) {
    let scale = Scale { validators: vec![10, 50, 100], seeds: None };
    for &part in Part::value_variants() {
        let trials = part.trials(root, &scale).unwrap();
        for trial in &trials {
            assert_eq!(trial.scenario.check(), Ok(()), "{}", trial.name);
        }
        write(part, root, &scale, &invented(&trials, "", 1.0)).unwrap();
    }
}

fn cause(outcome: Outcome) -> String {
    let Err(Failure::Run(error)) = outcome else { panic!("{outcome:?}") };
    error.to_string()
}

#[test]
fn every_block_and_every_picture_of_the_pages_is_written() {
    let checkout = checkout();
    write_all(checkout.path());
    for page in PAGES {
        let text = fs::read_to_string(checkout.path().join(page)).unwrap();
        assert!(!text.contains("unwritten") && !text.contains("NaN"), "{text}");
        for link in text.split("img/paper-").skip(1) {
            let (name, _) = link.split_once(')').unwrap();
            assert!(checkout.path().join(format!("docs/img/paper-{name}")).is_file(), "{name}");
        }
    }
}

#[test]
fn the_check_fails_once_a_figure_is_more_than_a_tenth_off() {
    let checkout = checkout();
    let runs = Cell::new(0);
    let check = |changed: &str, factor| {
        runs.set(0);
        check::all(checkout.path(), |trials| {
            let of_changed = trials.iter().filter(|trial| trial.name == changed);
            runs.set(runs.get() + of_changed.map(|trial| trial.seeds).sum::<u64>());
            Ok(invented(trials, changed, factor))
        })
    };
    assert!(cause(check("", 1.0)).contains("not recorded"));
    write_all(checkout.path());

    check("crash-shoal", 1.03).unwrap();
    assert_eq!(runs.get(), 1, "a trial that has not moved runs only its first seed");
    check("crash-shoal", 1.09).unwrap();
    assert_eq!(runs.get(), 4);
    let slower = cause(check("crash-shoal", 1.2));
    assert!(slower.contains("`1,010` where this build gives `1,212`"), "{slower}");
    assert!(slower.contains("docs/policies.md") && slower.contains("make figures"), "{slower}");
    for changed in ["default-50-crashed16", "latency-10-crashed3-bullshark-load1000"] {
        assert!(cause(check(changed, 0.85)).contains("README.md"));
    }

    let readme = checkout.path().join("README.md");
    fs::write(&readme, fs::read_to_string(&readme).unwrap().replace("1,010", "800")).unwrap();
    assert!(cause(check("", 1.0)).contains("it has `800`"));
}
