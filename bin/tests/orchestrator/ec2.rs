//! A stand-in for EC2: moto, behind a relay that adds the habits of the real one that moto lacks.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::{Value, json};

use crate::support::{Background, Desk, assert_isolated, command, succeed};

pub(crate) const NEWEST_IMAGE: &str = "ami-00000002";
const THROTTLED: &str = "<Response><Errors><Error><Code>RequestLimitExceeded</Code>\
    <Message>Request limit exceeded.</Message></Error></Errors></Response>";

const NO_ROOM: &str = "<Response><Errors><Error><Code>InsufficientInstanceCapacity</Code>\
    <Message>Insufficient capacity.</Message></Error></Errors></Response>";
pub(crate) const CAUSE_OF_DEATH: &str = "Client.VolumeLimitExceeded: Volume limit exceeded";

/// What the relay does, and what it has seen.
#[derive(Default)]
pub(crate) struct Relay {
    /// Actions whose next request is throttled.
    pub(crate) throttle: Vec<&'static str>,
    /// An action whose next request is carried out, but never answered.
    pub(crate) swallow: Option<&'static str>,
    /// The connection of that request.
    pub(crate) swallowed: Option<TcpStream>,
    /// If set, how many more instances each zone has room for. EC2 itself picks the first.
    pub(crate) room: Option<Vec<(&'static str, usize)>>,
    /// Whether running instances are listed as having died.
    pub(crate) deaths: bool,
    /// The access key that signed each request.
    pub(crate) keys: Vec<String>,
    /// The body of every request.
    requests: Vec<String>,
}

pub(crate) struct Ec2 {
    pub(crate) url: String,
    relay: Arc<Mutex<Relay>>,
    moto_url: String,
    _moto: Background,
    files: Desk,
}

impl Ec2 {
    pub(crate) fn start(moto_port: u16) -> Self {
        assert_isolated();
        let files = Desk::new();
        let image = |id: &str, year: u16, owner: &str| {
            let name = "ubuntu/images/hvm-ssd-gp3/ubuntu-noble-24.04-amd64-server";
            json!({"ami_id": id, "name": format!("{name}-{year}0101"), "owner_id": owner,
                   "public": true})
        };
        let (canonical, stranger) = ("099720109477", "111111111111");
        let images = [
            image("ami-00000001", 2024, canonical),
            image(NEWEST_IMAGE, 2025, canonical),
            image("ami-00000003", 2023, canonical),
            image("ami-00000004", 2026, stranger),
        ];
        files.write("images.json", json!(images));
        let mut moto = command(&format!("moto_server --host 127.0.0.1 --port {moto_port}"));
        moto.env("MOTO_AMIS_PATH", files.path("images.json")).stderr(Stdio::null());
        files.hide_credentials(&mut moto);
        let mut moto = Background::start(&mut moto);
        let address = SocketAddr::from(([127, 0, 0, 1], moto_port));
        moto.await_event("moto", || TcpStream::connect(address).is_ok());

        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let relay = Arc::<Mutex<Relay>>::default();
        let shared = relay.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                shared.lock().unwrap().serve(client, address);
            }
        });
        Self { url, relay, moto_url: format!("http://{address}"), _moto: moto, files }
    }

    pub(crate) fn relay(&self) -> MutexGuard<'_, Relay> {
        self.relay.lock().unwrap()
    }

    /// The answer to `aws ec2 ARGUMENTS` in us-east-1, straight from moto.
    pub(crate) fn ask(&self, arguments: &str) -> Value {
        let line = format!("aws ec2 {arguments} --region us-east-1 --output json --endpoint-url");
        let mut aws = command(&line);
        self.files.hide_credentials(aws.arg(&self.moto_url));
        aws.envs([("AWS_ACCESS_KEY_ID", "dummy"), ("AWS_SECRET_ACCESS_KEY", "dummy")]);
        serde_json::from_str(&succeed(&mut aws)).unwrap_or_default()
    }
}

impl Relay {
    /// The value of `parameter` in each request for `action` that had it.
    pub(crate) fn seen(&self, action: &str, parameter: &str) -> Vec<&str> {
        let requests = self.requests.iter().filter(|body| field(body, "Action") == Some(action));
        requests.filter_map(|body| field(body, parameter)).collect()
    }

    /// moto launches just the least number that a request asks for.
    fn take_room(&mut self, request: &str) -> bool {
        let Some(zones) = &mut self.room else { return true };
        let asked = field(request, "Placement.AvailabilityZone").unwrap_or(zones[0].0);
        let least: usize = field(request, "MinCount").unwrap().parse().unwrap();
        let zone = zones.iter_mut().find(|(zone, room)| *zone == asked && *room >= least);
        zone.map(|(_, room)| *room -= least).is_some()
    }

    fn serve(&mut self, mut client: TcpStream, moto: SocketAddr) {
        let Some((head, body)) = read_request(&client) else { return };
        self.requests.push(body.clone());
        let action = field(&body, "Action").unwrap();
        self.keys.extend(between(&head, "Credential=", "/").map(str::to_owned));
        let answer = match self.throttle.iter().position(|throttled| *throttled == action) {
            Some(place) => {
                self.throttle.remove(place);
                response("503 Unavailable", THROTTLED)
            }
            None if action == "RunInstances" && !self.take_room(&body) => {
                response("400 Bad Request", NO_ROOM)
            }
            // EC2 may fill a page less than it was asked to. The length stays the same.
            None => exchange(moto, &(head + &body.replace("MaxResults=200", "MaxResults=001"))),
        };
        let answer = if self.deaths { with_deaths(&answer) } else { answer };
        if self.swallow.take_if(|swallowed| *swallowed == action).is_some() {
            self.swallowed = Some(client);
            return;
        }
        // moto invents public addresses in a range that somebody owns. This one is for benchmarks.
        let _ = client.write_all(answer.replace(">54.214.", ">198.18.").as_bytes());
    }
}

fn response(status: &str, body: &str) -> String {
    format!("HTTP/1.0 {status}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

/// Replaces a listing of a running instance with one in which it has died.
fn with_deaths(answer: &str) -> String {
    let id = between(answer, "<instanceId>", "<").filter(|_| answer.contains(">running<"));
    let Some(id) = id.filter(|_| answer.contains("DescribeInstancesResponse")) else {
        return answer.to_owned();
    };
    let listing = format!(
        "<DescribeInstancesResponse><reservationSet><item><instancesSet><item>\
         <instanceId>{id}</instanceId><instanceState><name>terminated</name></instanceState>\
         <stateReason><message>{CAUSE_OF_DEATH}</message></stateReason>\
         </item></instancesSet></item></reservationSet></DescribeInstancesResponse>"
    );
    response("200 OK", &listing)
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    Some(text.split_once(start)?.1.split_once(end)?.0)
}

fn read_request(client: &TcpStream) -> Option<(String, String)> {
    let (mut reader, mut head, mut body) = (BufReader::new(client), String::new(), String::new());
    while !head.ends_with("\r\n\r\n") {
        reader.read_line(&mut head).ok().filter(|bytes| *bytes > 0)?;
    }
    let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: "))?;
    reader.take(length.parse().ok()?).read_to_string(&mut body).ok()?;
    Some((head, body))
}

/// moto closes each connection after its answer.
fn exchange(moto: SocketAddr, request: &str) -> String {
    let mut connection = TcpStream::connect(moto).unwrap();
    connection.write_all(request.as_bytes()).unwrap();
    std::io::read_to_string(connection).unwrap()
}

fn field<'a>(form: &'a str, name: &str) -> Option<&'a str> {
    form.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}
