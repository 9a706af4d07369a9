//! The source imports only downwards, and no role imports another.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// The folders of `src`, from the top down. The files beside them stand above all.
const LAYERS: [&str; 11] = [
    "maintenance",
    "api",
    "node",
    "roles",
    "runtime",
    "journal",
    "messages",
    "apps",
    "config",
    "base",
    "store",
];

/// A module or an item, from the crate's root.
type ItemPath = Vec<String>;

/// The words of `source` and the punctuation of paths, without the comments.
fn tokens(source: &str) -> Vec<String> {
    let code = source.lines().map(|line| line.split("//").next().unwrap());
    let mut code = code.collect::<Vec<_>>().join(" ").replace("::", " \0 ");
    for mark in "{},;()<>[]&*=!|:.?".chars() {
        code = code.replace(mark, &format!(" {mark} "));
    }
    code.split_whitespace().map(|token| token.replace('\0', "::")).collect()
}

/// Reads one path from the front of `tokens`, which is several if it has a group in braces.
fn read_paths(tokens: &mut &[String], mut prefix: ItemPath) -> Vec<ItemPath> {
    let first = tokens.split_off_first().unwrap();
    if first == "{" {
        let mut paths = Vec::new();
        while tokens[0] != "}" {
            paths.extend(read_paths(tokens, prefix.clone()));
            *tokens =
                &tokens[tokens.iter().position(|token| token == "," || token == "}").unwrap()..];
            *tokens = tokens.strip_prefix(&[",".to_owned()]).unwrap_or(tokens);
        }
        *tokens = &tokens[1..];
        return paths;
    }
    match first.as_str() {
        "crate" => prefix.clear(),
        "super" => drop(prefix.pop()),
        _ => prefix.push(first.clone()),
    }
    if tokens.first().is_some_and(|token| token == "::") {
        *tokens = &tokens[1..];
        return read_paths(tokens, prefix);
    }
    vec![prefix]
}

/// Each path in `source` that starts with `crate` or `super`.
fn imports(source: &str, module: &ItemPath) -> Vec<ItemPath> {
    let (all, mut module, mut paths) = (tokens(source), module.clone(), Vec::new());
    let mut rest = &all[..];
    while let [first, second, third, ..] = rest {
        if (first == "crate" || first == "super") && second == "::" {
            paths.extend(read_paths(&mut rest, module.clone()));
            continue;
        }
        // A module within a file comes at its end, and `super` there means the file's own.
        if first == "mod" && third == "{" {
            module.push(second.clone());
        }
        rest = &rest[1..];
    }
    paths
}

/// Where each name that the crate's root exports is defined.
fn exports(root: &str) -> BTreeMap<String, ItemPath> {
    let all = tokens(root);
    let starts = (2..all.len()).filter(|at| all[at - 2] == "pub" && all[at - 1] == "use");
    let paths = starts.flat_map(|at| read_paths(&mut &all[at..], Vec::new()));
    paths.map(|path| (path.last().unwrap().clone(), path)).collect()
}

/// The imports of `module` that break the rules.
fn breaches(source: &str, module: &ItemPath, exports: &BTreeMap<String, ItemPath>) -> Vec<String> {
    let depth = |path: &ItemPath| LAYERS.iter().position(|layer| *layer == path[0]);
    let breaks = |path: &ItemPath| {
        let target = exports.get(&path[0]).filter(|_| depth(path).is_none()).unwrap_or(path);
        let is_another_role =
            module[0] == "roles" && target[0] == "roles" && target.get(1) != module.get(1);
        let is_ours = depth(target).is_some() || target[0] == "environment";
        is_ours && depth(target) < depth(module) || is_another_role
    };
    let paths = imports(source, module).into_iter().filter(|path| !path.is_empty());
    paths.filter(breaks).map(|path| path.join("::")).collect()
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[test]
fn imports_run_downwards_and_never_from_one_role_to_another() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let exports = exports(&fs::read_to_string(source.join("lib.rs")).unwrap());
    for file in files(&source) {
        let stem = file.strip_prefix(&source).unwrap().with_extension("");
        let mut module: ItemPath = stem.iter().map(|part| part.to_str().unwrap().into()).collect();
        assert!(module.len() == 1 || LAYERS.contains(&&*module[0]), "{file:?} is in no layer");
        module.pop_if(|last| last == "mod");
        let found = breaches(&fs::read_to_string(&file).unwrap(), &module, &exports);
        assert!(found.is_empty(), "{file:?} must not import {found:?}");
    }
}

#[test]
fn each_way_of_writing_such_an_import_is_found() {
    let exports = exports("pub use node::{Node, NodeBuilder}; pub use runtime::role::Role;");
    let module = ["roles", "gossip", "peers"].map(String::from).into();
    let source = "
        use crate::{Node, Role, api::{viewer, http}};
        use super::super::syncer::Syncer;
        use super::fetcher; // crate::node
        fn f() { crate::roles::history::History::new() }";
    let expected = [
        "Node",
        "api::viewer",
        "api::http",
        "roles::syncer::Syncer",
        "roles::history::History::new",
    ];
    assert_eq!(breaches(source, &module, &exports), expected);
}
