//! `hammerhead keygen`.

use hammerhead_actors::config::{KeyFile, Keys, NodeConfig, read_member};
use hammerhead_protocol::Stake;
use serde_json::json;

use crate::support::Scratch;

#[test]
fn a_validator_gets_keys_a_config_and_a_member_file_once() {
    let scratch = Scratch::new();
    let command = "keygen --dir ann --json --api https://ann.example \
                   --address /dns4/ann.example/tcp/7000 --address /ip6/2001:db8::1/udp/7001/quic-v1";
    let made = scratch.run(command).json();
    scratch.run(command).assert_bad_input("exists already");

    let config = NodeConfig::load(made["config"].as_str().unwrap()).unwrap();
    let member = read_member(made["member"].as_str().unwrap()).unwrap();
    assert_eq!(Keys::load(config.keys).unwrap().identity(), member.identity);
    assert_eq!(made["identity"], json!(member.identity));
    assert_eq!(member.api.unwrap(), "https://ann.example");
    assert_eq!(config.listen, ["/ip4/0.0.0.0/tcp/7000", "/ip6/::/udp/7001/quic-v1"]);
    assert!(config.http.unwrap().ip().is_loopback());
}

#[test]
fn a_name_is_listened_for_under_each_ip_version_that_the_machine_has() {
    let has_ipv6 = std::net::UdpSocket::bind("[::1]:0").is_ok();
    for (host, v4, v6) in [("ann.example", "0.0.0.0", "::"), ("localhost", "127.0.0.1", "::1")] {
        let scratch = Scratch::new();
        scratch.run(&format!("keygen --address /dns/{host}/tcp/7000")).text();
        let both = [format!("/ip4/{v4}/tcp/7000"), format!("/ip6/{v6}/tcp/7000")];
        let listen = NodeConfig::load(scratch.path("node.toml")).unwrap().listen;
        assert_eq!(listen, both[..1 + usize::from(has_ipv6)]);
    }
}

#[test]
fn an_observer_gets_its_upstreams_and_no_member_file() {
    let scratch = Scratch::new();
    let identity = Keys::from_seed(&[1; 32]).identity();
    let follow = |port| format!("--follow {identity}@/dns/ann.example/tcp/{port}");
    scratch.run(&format!("keygen --observer {} {}", follow(1), follow(2))).text();
    let upstreams = NodeConfig::load(scratch.path("node.toml")).unwrap().upstreams();
    assert_eq!((upstreams[0].identity, upstreams[0].addresses.len()), (identity, 2));
    assert!(!scratch.path("member.toml").exists());
}

#[test]
fn bad_flags_write_nothing() {
    let scratch = Scratch::new();
    for (flags, cause) in [
        ("--address ann.example:7000", "is not a network address"),
        ("--address /ip4/0.0.0.0/tcp/7000", "is for listening"),
        ("--address /ip6/::/udp/7000/quic-v1", "is for listening"),
        ("--address /ip4/192.0.2.1/tcp/0", "port 0"),
        ("--address /ip4/224.0.0.1/tcp/7000", "not one machine"),
        ("--address /ip6/fe80::1/tcp/7000", "one link"),
        ("--address /dns/2001:db8::1/tcp/7000", "write /ip6/2001:db8::1"),
        ("--address /dns/ann.example:7000/tcp/7000", "not a host's name"),
        ("--address /dns/ann.example/tcp/8000", "--http"),
        ("--address /dns/ann.example/tcp/7000 --listen /ip4/0.0.0.0/tcp/0", "port 0"),
        ("--api http://0.0.0.0:8000", "is for listening"),
        ("--api ann.example", "is not a URL"),
        ("--stake 0", "--stake"),
        ("--observer --follow abc@/dns/a.example/tcp/1", "64 hexadecimal digits"),
        ("--observer --stake 2", "cannot be used with"),
    ] {
        scratch.run(&format!("keygen --dir ann {flags}")).assert_bad_input(cause);
        assert!(scratch.is_empty(), "{flags}");
    }
}

#[test]
fn a_key_held_elsewhere_needs_its_own_proof_and_leaves_no_seed() {
    let scratch = Scratch::new();
    let [key, other] = [1, 2].map(|byte| Keys::from_seed(&[byte; 32]).member("", Stake(1)));
    let keygen = |proof| {
        let flags = format!("--public-key {} --proof {proof}", key.public_key);
        scratch.run(&format!("keygen --dir ann --address /dns/ann.example.org/tcp/7000 {flags}"))
    };
    keygen(other.proof_of_possession).assert_bad_input("is not by its `public_key`");
    scratch.run(&format!("keygen --public-key {}", key.public_key)).assert_bad_input("--proof");
    assert!(scratch.is_empty());

    keygen(key.proof_of_possession).text();
    let member = read_member(scratch.path("ann/member.toml")).unwrap();
    let file = KeyFile::load(scratch.path("ann/keys.toml")).unwrap();
    assert_eq!((member.public_key, member.identity), (key.public_key, file.identity()));
    assert!(file.signer().is_none());
    scratch.run("genesis --members ann/keys.toml").assert_bad_input("this is a secret key file");
}
