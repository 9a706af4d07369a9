//! Operators' mistakes in a committee file.

use hammerhead_protocol::crypto::PublicKey;
use hammerhead_protocol::*;

use crate::support::*;

fn sample() -> Committee {
    committee(&[1, 2, 3], |_| ())
}

fn error_after(from: impl ToString, to: impl ToString) -> String {
    let edited = sample().to_toml().replacen(&from.to_string(), &to.to_string(), 1);
    Committee::from_toml(edited.as_bytes()).unwrap_err().to_string()
}

#[test]
fn names_and_addresses_do_not_change_the_chain_but_parameters_do() {
    let chain_after = |from, to| {
        Committee::from_toml(sample().to_toml().replace(from, to).as_bytes()).unwrap().chain()
    };
    assert_eq!(chain_after("v1", "renamed"), sample().chain());
    assert_eq!(chain_after("addresses = []", "addresses = ['/dns/a/tcp/1']"), sample().chain());
    assert_ne!(chain_after("window = 10\n", "window = 11\n"), sample().chain());
    assert_ne!(chain_after("stake = 2", "stake = 4"), sample().chain());
}

#[test]
fn a_bad_member_is_named() {
    let [first, second, _] = &members(&[1, 2, 3])[..] else { unreachable!() };
    let key_with = |head: u8, tail: u8| {
        let mut key = PublicKey([0; 96]);
        (key.0[0], key.0[95]) = (head, tail);
        key
    };
    let proof = format!("proof_of_possession = \"{}\"", second.proof_of_possession);
    for (error, cause) in [
        (error_after(second.proof_of_possession, first.proof_of_possession), "is not by its"),
        (error_after(proof, ""), "missing field `proof_of_possession`"),
        (error_after(second.public_key, key_with(0xC0, 0)), "infinity"),
        (error_after(second.public_key, key_with(0x80, 2)), "subgroup"),
        (error_after(second.public_key, "abc"), "192 hexadecimal digits"),
        (error_after(second.identity, first.identity), "`identity` is also member 0's"),
        (error_after("stake = 2", "stake = 0"), "stake of 0"),
        (error_after("stake = 2", "steak = 2"), "did you mean `stake`?"),
    ] {
        assert!(error.starts_with("line ") && error.contains("member 1 (\"v1\")"), "{error}");
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn repeated_keys_overflow_and_bad_parameters_are_refused() {
    let error = |members| Committee::new(members, Parameters::default()).unwrap_err().to_string();
    let mut twins = vec![members(&[1]).remove(0); 2];
    twins[1].identity = Identity([9; 32]);
    assert!(error(twins).contains("`public_key` is also member 0's"));
    assert!(error(members(&[u64::MAX, 1])).starts_with("member 1"));
    assert!(error_after("gc_depth = 200", "gc_depth = 1").contains("`gc_depth` is 1"));
    assert!(error_after("gc_depth", "gc_dept").contains("did you mean `gc_depth`?"));
    assert!(error_after("version = 1", "version = 2").contains("version 2"));
}

#[test]
fn a_file_without_a_protocol_means_the_first_and_keeps_its_chain() {
    let with = |line: &str| sample().to_toml().replace("window = 10\n", line);
    let read = |line: &str| Committee::from_toml(with(line).as_bytes());
    assert!(!sample().to_toml().contains("protocol"), "the first release refuses that key");
    assert_eq!(read("").unwrap().parameters().protocol, ProtocolVersion::V1);
    assert_eq!(read("protocol = 1\n").unwrap().chain(), sample().chain());

    let second = read("protocol = 2\n").unwrap();
    assert_ne!(second.chain(), sample().chain());
    assert_eq!(Committee::from_toml(second.to_toml().as_bytes()).unwrap().chain(), second.chain());
    let error = read("protocol = 99\nits_own_key = 1\n").unwrap_err().to_string();
    assert!(error.contains("lacks protocol 99"), "{error}");
}
