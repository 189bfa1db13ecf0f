//! A Kafka and a PostgreSQL of a test's own, which it may stop and start.

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::process::Invocation;
use super::{checkout, wait_until};

/// Both are stopped and removed when this is dropped.
pub struct Servers {
    folder: TempDir,
    /// The first of six in a row, of which PostgreSQL has the last.
    port: u16,
    secured: bool,
    pub brokers: String,
    pub database: String,
}

impl Servers {
    pub fn start() -> Self {
        Self::launch(false, TempDir::new().unwrap())
    }

    pub fn start_secured() -> Self {
        Self::launch(true, TempDir::new().unwrap())
    }

    /// With the Kafka that [`Self::stop_into`] kept, down to the ids of its topics.
    pub fn start_on(archive: &Path) -> Self {
        let folder = TempDir::new().unwrap();
        tar(&["--extract"], archive, folder.path());
        Self::launch(false, folder)
    }

    /// Stops both so that they can start again with each commit whole. No run may be committing.
    pub fn stop(&self) {
        self.wait_for_markers();
        self.run("stop");
    }

    pub fn stop_into(self, archive: &Path) {
        self.stop();
        let arguments = ["--create", "--gzip", "--sparse", "--owner=0", "--group=0", "kafka/data", "services.lock"];
        tar(&arguments, archive, self.folder.path());
    }

    /// The listeners for TLS, mutual TLS and SASL.
    pub fn secured_brokers(&self) -> [String; 3] {
        [2, 3, 4].map(|next| format!("127.0.0.1:{}", self.port + next))
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    fn launch(secured: bool, folder: TempDir) -> Self {
        // These lie below the ports that the system gives to clients, so none is taken while its server is stopped.
        let is_free = |first: &u16| (0..6).all(|next| TcpListener::bind(("127.0.0.1", first + next)).is_ok());
        let port = std::iter::repeat_with(|| fastrand::u16(20_000..30_000)).find(is_free).unwrap();
        let mut servers = Self { folder, port, secured, brokers: String::new(), database: String::new() };
        let exports = servers.run("start");
        let value = |name| exports.lines().find_map(|line| line.strip_prefix(&format!("export {name}="))).unwrap();
        (servers.brokers, servers.database) = (value("KAFKA_BROKERS").into(), value("DATABASE_URL").into());
        servers
    }

    /// Runs `scripts/services` with arguments such as `stop kafka`, and returns what it printed.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> String {
        Invocation::new(self.script(arguments)).exits_with(0).stdout
    }

    /// Waits until Kafka has marked the end of each transaction whose outcome it knows; others may stay open.
    /// A lone broker that stops before then can drop the marks, as "A transaction that hangs" in docs/delivery.md says.
    pub fn wait_for_markers(&self) {
        let list =
            format!("kafka-tool org.apache.kafka.tools.TransactionsCommand --bootstrap-server {} list", self.brokers);
        wait_until("no transaction is being ended", || !self.run(&list).contains("Prepare"));
    }

    fn script(&self, arguments: &str) -> Command {
        let mut command = Command::new(checkout().join("scripts/services"));
        command.args(arguments.split_whitespace()).env("STREAMHOST_SERVICES_DIR", self.folder.path());
        command.env("STREAMHOST_KAFKA_PORT", self.port.to_string());
        command.env("STREAMHOST_POSTGRES_PORT", (self.port + 5).to_string());
        command.env("STREAMHOST_SECURED", if self.secured { "1" } else { "" });
        command
    }
}

fn tar(arguments: &[&str], archive: &Path, folder: &Path) {
    let mut command = Command::new("tar");
    command.arg("--file").arg(archive).args(arguments).current_dir(folder);
    Invocation::new(command).exits_with(0);
}

impl Drop for Servers {
    fn drop(&mut self) {
        let _ = self.script("clean").output();
    }
}
