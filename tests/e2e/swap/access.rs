//! Who can reach the control routes.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use serde_json::Value;

use super::{Numbers, RULE};
use crate::support::{Project, binary};

const CHANGES: [&str; 4] =
    ["POST /api/v1/swap", "POST /api/v1/rollback", "POST /api/v1/shadow", "DELETE /api/v1/shadow"];
const STATUS: &str = "GET /api/v1/status";

fn control_files(numbers: &Numbers) -> Vec<PathBuf> {
    let folder = numbers.project.path(&format!(".streamhost/{}.side", numbers.project.name));
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.file_name().unwrap().to_string_lossy().starts_with("control-")).collect()
}

fn contact(numbers: &Numbers) -> (SocketAddr, String) {
    let contact: Value = std::fs::read_to_string(&control_files(numbers)[0]).unwrap().parse().unwrap();
    (contact["address"].as_str().unwrap().parse().unwrap(), contact["token"].as_str().unwrap().into())
}

/// The status code.
fn ask(address: SocketAddr, route: &str, headers: &[&str], body: &str) -> u16 {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), [0; 12]);
    let (headers, length) = (headers.join("\r\n"), body.len());
    let head = format!("{route} HTTP/1.1\r\n{headers}\r\nContent-Type: application/json\r\nContent-Length: {length}");
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).unwrap();
    stream.read_exact(&mut answer).unwrap();
    str::from_utf8(&answer[9..]).unwrap().parse().unwrap()
}

#[test]
fn only_the_owner_can_read_the_token_and_it_ends_with_the_run() {
    let mut numbers = Numbers::piped(RULE, "");
    let (address, token) = contact(&numbers);
    assert!(address.ip().is_loopback());
    assert_eq!(control_files(&numbers)[0].metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!numbers.try_status().to_string().contains(&token));
    numbers.kill();
    numbers.start("--input - --replay");
    assert_eq!(control_files(&numbers).len(), 1);
    let (_, next) = contact(&numbers);
    assert_ne!(next, token);
    assert!(!numbers.stop().stderr.contains(&next));
    assert!(control_files(&numbers).is_empty());
}

#[test]
fn a_change_needs_the_token_and_no_other_origin_gets_in() {
    let numbers = Numbers::piped(RULE, "");
    let (address, token) = contact(&numbers);
    let (host, right) = (&format!("Host: {address}"), &format!("Authorization: Bearer {token}"));
    let (wrong, body) = (&format!("Authorization: Bearer {}", "0".repeat(token.len())), r#"{"set":{"least":"5"}}"#);
    assert_eq!(ask(address, STATUS, &[host], ""), 200);
    for route in CHANGES {
        assert_eq!(ask(address, route, &[host], body), 401, "{route}");
        assert_eq!(ask(address, route, &[host, wrong], body), 401, "{route}");
    }
    for route in CHANGES.into_iter().chain([STATUS, "OPTIONS /api/v1/swap"]) {
        assert_eq!(ask(address, route, &[host, right, "Origin: http://page.example"], body), 403, "{route}");
        assert_eq!(ask(address, route, &["Host: page.example", right], body), 403, "{route}");
    }
    assert_eq!(ask(address, CHANGES[0], &[host, right], "{"), 400);
    assert_eq!(ask(address, CHANGES[0], &[host, right], r#"{"step":"judged","plugin":"?"}"#), 422);
    assert!(numbers.history().is_empty());
    assert_eq!(ask(address, CHANGES[0], &[host, right, &format!("Origin: http://{address}")], body), 200);
    assert_eq!(numbers.history().len(), 1);
}

/// The run ends when the script does, which closes its input.
const ON_ALL_ADDRESSES: &str = r#"
set -e
PATH=$PATH:/usr/sbin:/sbin
ip link set lo up
mkfifo input
"$STREAMHOST" run pipeline.yaml --input - --replay --http 0.0.0.0:8080 <input &
exec 3>input
until "$STREAMHOST" status pipeline.yaml >/dev/null 2>&1; do kill -0 $!; sleep 0.1; done
token=$(sed 's/.*"token":"\([^"]*\)".*/\1/' .streamhost/*/control-*.json)
ask() { curl --silent --noproxy '*' --output /dev/null --write-out '%{http_code} ' "$@"; }
for route in '' api/v1/status api/v1/swap api/v1/rollback api/v1/shadow; do ask "127.0.0.1:8080/$route"; done
ask --header "Authorization: Bearer $token" 127.0.0.1:8080/api/v1/status
"$STREAMHOST" swap pipeline.yaml --set least=5
"#;

#[test]
#[ignore = "needs a network namespace, in which nothing outside can reach the port"]
fn off_loopback_every_route_needs_the_token_in_a_network_namespace() {
    let Numbers { project, .. } = Numbers::new(Project::new(), None, RULE);
    project.write("script", ON_ALL_ADDRESSES);
    let script = project.program("", "unshare", "--map-root-user --net sh script");
    let script = script.env("STREAMHOST", &binary()).env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"));
    assert_eq!(script.exits_with(0).says("at_least=5").stdout, "401 401 401 401 401 200 ");
}
