//! The provider `aws`, against moto through the real `aws` client.

use std::path::Path;

use serde_json::{Value, json};

use crate::ec2::{CAUSE_OF_DEATH, Ec2, NEWEST_IMAGE};
use crate::lab::Lab;
use crate::support::{Background, Desk, HAMMERHEAD, column, command, read, succeed};

const OURS: &str = "--filters Name=tag:hammerhead-testbed,Values=me-hammerhead";
const LOCAL_DISK: &str = "/run/hammerhead-disk";
const PEERS: &str = "7000-7000 from 0.0.0.0/0";

/// An operator with the paper's settings, but only the first `regions`: a call costs a second.
fn operator(ec2: &Ec2, regions: usize, more: &[(&str, Value)]) -> Desk {
    let desk = Desk::new();
    desk.keygen("Users/me/.ssh/aws");
    let credentials = "[default]\naws_access_key_id = dummy\naws_secret_access_key = dummy\n";
    desk.write("Users/me/.aws/credentials", credentials);
    let settings = include_str!("paper-settings.json").replace("/Users/", "Users/");
    let mut settings: Value = serde_json::from_str(&settings).unwrap();
    settings["regions"].as_array_mut().unwrap().truncate(regions);
    settings["endpoint_url"] = json!(ec2.url);
    for (key, value) in more {
        settings[key] = value.clone();
    }
    desk.write("settings.json", settings);
    desk
}

fn instances(ec2: &Ec2, filter: &str) -> Vec<Value> {
    let found = ec2.ask(&format!("describe-instances {filter} --query Reservations[].Instances[]"));
    found.as_array().unwrap().clone()
}

/// The testbed's security group, and all that it lets in.
fn firewall(ec2: &Ec2) -> (Value, Vec<String>) {
    let group = &ec2.ask(&format!("describe-security-groups {OURS}"))["SecurityGroups"][0];
    let mut rules = Vec::new();
    for rule in group["IpPermissions"].as_array().unwrap() {
        assert_eq!((&rule["IpProtocol"], &rule["Ipv6Ranges"]), (&json!("tcp"), &json!([])));
        for range in column(&rule["IpRanges"], "CidrIp") {
            rules.push(format!("{}-{} from {range}", rule["FromPort"], rule["ToPort"]));
        }
    }
    rules.sort();
    (group["GroupId"].clone(), rules)
}

#[test]
#[ignore = "needs `make test-orchestrator`"]
fn the_papers_commands_touch_only_tagged_machines_and_open_only_the_peer_port() {
    let ec2 = Ec2::start(5001);
    let desk = operator(&ec2, 2, &[]);
    let launch = format!("run-instances --image-id {NEWEST_IMAGE} --query Instances[0].InstanceId");
    let tag = "ResourceType=instance,Tags=[{Key=hammerhead-testbed,Value=me-hammerhead-2}]";
    let untagged = ec2.ask(&launch);
    let of_another_testbed = ec2.ask(&format!("{launch} --tag-specifications {tag}"));

    let table = desk.text("testbed deploy --instances 2");
    assert_eq!(table.matches("running at").count(), 4, "{table}");
    let machines = desk.json("testbed status");
    assert_eq!(column(&machines, "region"), ["us-east-1", "us-west-2"].repeat(2));
    let (group, rules) = firewall(&ec2);
    assert_eq!(rules, [PEERS]);
    let launched = instances(&ec2, OURS);
    assert_eq!(launched.len(), 2);
    for instance in &launched {
        assert_eq!(instance["InstanceType"], "m5d.8xlarge");
        assert_eq!(instance["ImageId"], NEWEST_IMAGE);
        assert_eq!(column(&instance["SecurityGroups"], "GroupId"), [group.as_str().unwrap()]);
    }
    let id = launched[0]["InstanceId"].as_str().unwrap();
    let ask = format!("describe-instance-attribute --instance-id {id} --attribute userData");
    desk.write("user-data", ec2.ask(&ask)["UserData"]["Value"].as_str().unwrap());
    let user_data = succeed(command("base64 -d").arg(desk.path("user-data")));
    assert!(user_data.contains(read(desk.path("Users/me/.ssh/aws.pub")).trim()), "{user_data}");
    assert!(user_data.contains("NVMe Instance Storage") && user_data.contains(LOCAL_DISK));
    desk.assert_fails("benchmark fixed-load --loads 1000", 2, "SSH is closed");

    assert_eq!(desk.testbed("stop"), ["stopped"; 4]);
    assert_eq!(desk.testbed("start"), ["running"; 4]);
    assert_eq!(desk.testbed("destroy"), [""; 0]);
    let running = instances(&ec2, "--filters Name=instance-state-name,Values=running");
    let running = Vec::from_iter(running.iter().map(|instance| &instance["InstanceId"]));
    assert_eq!(running, [&untagged, &of_another_testbed]);
    assert_eq!(ec2.ask(&format!("describe-security-groups {OURS}"))["SecurityGroups"], json!([]));
}

#[test]
#[ignore = "needs `make test-orchestrator`"]
fn a_deployment_outlasts_an_interruption_throttling_and_short_pages() {
    let ec2 = Ec2::start(5002);
    let desk = operator(&ec2, 1, &[]);
    ec2.relay().swallow = Some("RunInstances");
    let mut interrupted = Background::start(&mut desk.command("testbed deploy --instances 1"));
    interrupted.await_event("launch", || ec2.relay().swallowed.is_some());
    drop(interrupted);

    ec2.relay().throttle = vec!["DescribeInstances", "RunInstances", "RunInstances"];
    assert_eq!(desk.testbed("deploy --instances 3"), ["running"; 3]);
    assert_eq!(instances(&ec2, "").len(), 3);
    let relay = ec2.relay();
    assert_eq!(relay.seen("RunInstances", "MaxCount"), ["1", "2", "2", "2", "1"]);
    let tokens = relay.seen("RunInstances", "ClientToken");
    assert_eq!(tokens[1..4], [tokens[1]; 3], "a repeated launch must be idempotent");
    assert!(relay.throttle.is_empty() && !relay.seen("DescribeInstances", "NextToken").is_empty());
}

#[test]
#[ignore = "needs `make test-orchestrator`"]
fn a_benchmark_opens_the_api_to_its_client_alone() {
    let ec2 = Ec2::start(5003);
    let more = [("ssh_allowed_from", json!(["198.19.0.1/32"])), ("ssh_user", json!("root"))];
    let desk = operator(&ec2, 1, &more);
    let machines = desk.json("testbed deploy --instances 2");
    let (ids, public) = (column(&machines, "id"), column(&machines, "address"));

    // A namespace plays each instance. Like EC2, it translates the public address.
    let lab = Lab::new("ec2", "198.19.0.1/15", read(desk.path("Users/me/.ssh/aws.pub")));
    let (validator, _client) = (lab.host(0, &public[0]), lab.host(1, &public[1]));
    let described = instances(&ec2, &format!("--instance-ids {}", ids[0]));
    let private = described[0]["PrivateIpAddress"].as_str().unwrap();
    succeed(&mut validator.command(&format!("ip address add {private}/32 dev eth0")));
    validator.nft(&format!(
        "add table ip ec2 {{ chain translate {{ type nat hook prerouting priority -100; \
         dnat to {private}; }}; }}"
    ));

    // The tests' `/run` is their own.
    std::fs::create_dir(LOCAL_DISK).unwrap();
    let mut benchmark = desk.command(
        "benchmark --committee 1 fixed-load --loads 20 --dedicated-clients 1 --warmup 0s \
         --duration 3s --json --binary",
    );
    let measurements: Value = serde_json::from_str(&succeed(benchmark.arg(HAMMERHEAD))).unwrap();
    assert_eq!(measurements[0]["report"]["committed"], 60, "{measurements}");
    assert!(Path::new(LOCAL_DISK).join("me-hammerhead/FORMAT").exists());
    let (ssh, api) = ("22-22 from 198.19.0.1/32", format!("8000-8000 from {}/32", public[1]));
    assert_eq!(firewall(&ec2).1, [ssh, PEERS, &api]);
    desk.testbed("stop");
    assert_eq!(firewall(&ec2).1, [ssh, PEERS]);
}

#[test]
#[ignore = "needs `make test-orchestrator`"]
fn only_the_token_file_chooses_the_account() {
    let ec2 = Ec2::start(5004);
    let profile =
        |name| format!("[{name}]\naws_access_key_id = {name}\naws_secret_access_key = x\n");
    for (more, key) in [(&[][..], "default"), (&[("profile", json!("lab"))], "lab")] {
        let desk = operator(&ec2, 1, more);
        desk.write("Users/me/.aws/credentials", ["default", "other", "lab"].map(profile).concat());
        // The client would fail on this role, whose source does not exist.
        let role = "[default]\nrole_arn = arn:aws:iam::1:role/other\nsource_profile = missing\n";
        desk.write(".aws/config", role);
        let mut destroy = desk.command("testbed destroy");
        destroy.envs([("AWS_PROFILE", "other"), ("AWS_DEFAULT_PROFILE", "other")]);
        let output = destroy.output().unwrap();
        let warnings = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && warnings.contains("no instance of"), "{output:?}");
        let keys = std::mem::take(&mut ec2.relay().keys);
        assert!(!keys.is_empty() && keys.iter().all(|used| used == key), "{keys:?}");
    }
}

#[test]
#[ignore = "needs `make test-orchestrator`"]
fn a_launch_spreads_over_zones_and_names_the_cause_of_a_failure() {
    let ec2 = Ec2::start(5005);
    let desk = operator(&ec2, 1, &[]);
    ec2.relay().room = Some(vec![("us-east-1a", 1), ("us-east-1b", 1)]);
    assert_eq!(desk.testbed("deploy --instances 2"), ["running"; 2]);
    desk.assert_fails("testbed deploy --instances 3", 1, "0 of 1 new instances were launched");

    desk.testbed("destroy");
    let mut relay = ec2.relay();
    (relay.room, relay.deaths) = (None, true);
    drop(relay);
    desk.assert_fails("testbed deploy --instances 1", 1, CAUSE_OF_DEATH);
}

#[test]
fn an_instance_formats_only_a_blank_local_drive() {
    let script = include_str!("../../orchestrator/assets/local-disk.sh");
    let network = "/none/root Amazon Elastic Block Store";
    let both = format!("{network}\n/none/local Amazon EC2 NVMe Instance Storage");
    for (drives, is_formatted, expected) in [
        (network, false, ""),
        (
            &both,
            false,
            "mkfs.ext4 -q -E nodiscard /none/local\nmount -o noatime /none/local disk\n",
        ),
        (&both, true, "mount -o noatime /none/local disk\n"),
    ] {
        let desk = Desk::new();
        desk.stand_in("lsblk", &format!("echo '{drives}'"));
        desk.stand_in("blkid", &is_formatted.to_string());
        desk.stand_in("mkfs.ext4", r#"echo mkfs.ext4 "$@""#);
        let path = desk.stand_in("mount", r#"echo mount "$@""#);
        let mut boot = command("sh -c");
        boot.args([script, "local-disk", "disk"]).env("PATH", path).current_dir(desk.path(""));
        assert_eq!(succeed(&mut boot), expected);
        assert_eq!(desk.path("disk").exists(), !expected.is_empty());
    }
}
