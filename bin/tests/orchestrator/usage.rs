//! What the orchestrator answers before it reaches for any machine.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::support::{Desk, succeed};

#[test]
fn it_gives_its_version_and_completions_without_settings() {
    let desk = Desk::new();
    assert_eq!(desk.text("--version"), format!("orchestrator {}\n", env!("CARGO_PKG_VERSION")));
    assert!(desk.text("completions bash").contains("--dedicated-clients"));
}

#[test]
fn bad_arguments_are_named() {
    for (arguments, cause) in [
        ("testbed status", "--settings-path"),
        ("testbed deploy --instances 0", "--instances"),
        ("benchmark fixed-load --loads 0", "--loads"),
        ("benchmark --committee 0 fixed-load --loads 1", "`--committee` must be from 1"),
        ("benchmark fixed-load --loads 1 --faults 2", "`--faults` must be at most 1"),
        ("benchmark fixed-load --loads 1 --duration 0s", "`--duration` must be more than 0"),
        ("benchmark fixed-load --loads 1 --benchmark-type 50", "--benchmark-type"),
    ] {
        Desk::new().assert_fails(arguments, 2, cause);
    }
}

#[test]
fn settings_that_do_not_suit_the_provider_are_named() {
    let desk = Desk::new();
    // Should a check let them through, the settings lead here and nowhere else.
    let trap = TcpListener::bind("127.0.0.1:0").unwrap();
    let at = trap.local_addr().unwrap();
    for (provider, hosts, cause) in [
        ("aws", json!([]), "needs `specs`"),
        ("ssh", json!([]), "needs a list of `hosts`"),
        ("ssh", json!([{"address": at.ip(), "ssh_port": at.port()}]), "`ssh_private_key_file`"),
        ("AWS", json!([]), "did you mean `aws`"),
    ] {
        let settings = json!({"testbed_id": "a", "cloud_provider": provider, "hosts": hosts,
                              "ssh_private_key_file": "missing",
                              "endpoint_url": format!("http://{at}")});
        desk.write("settings.json", settings);
        desk.assert_fails("testbed status", 2, cause);
    }
    trap.set_nonblocking(true).unwrap();
    assert!(trap.accept().is_err(), "it connected all the same");
}

#[test]
fn many_hosts_are_reached_within_a_low_limit_of_open_files() {
    let desk = Desk::new();
    desk.write("key", "");
    std::fs::set_permissions(desk.path("key"), PermissionsExt::from_mode(0o600)).unwrap();
    let hosts = Vec::from_iter((1..=64).map(|host| json!({"address": format!("127.0.0.{host}")})));
    let settings = json!({"testbed_id": "a", "cloud_provider": "ssh", "hosts": hosts,
                          "ssh_private_key_file": "key"});
    desk.write("settings.json", settings);
    let limited = ["sh", "-c", r#"ulimit -n 256 && exec "$@""#, "sh"];
    let mut status = desk.command_under(&limited, "testbed status");
    let table = succeed(status.env("PATH", desk.stand_in("ssh", "sleep 1; echo running")));
    assert_eq!(table.matches("running at").count(), 64, "{table}");
}
