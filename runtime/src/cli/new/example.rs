//! The shipped pipelines, laid out as in the source tree so that the manual's commands work on them.

use clap::ValueEnum;

use super::{FileTree, Scaffold};

#[derive(Clone, Copy, ValueEnum)]
pub enum Example {
    /// Police calls, counted in sliding windows
    Sf,
    /// Crime statistics, with a rule for anomalies
    Chicago,
    /// Radar readings, with a rule for jams
    Traffic,
    /// Orders and payments, joined to find what is unpaid
    Orders,
    /// A web server's log, parsed with SQL to find error rates
    WebLog,
    /// Machine records, counted with no code
    Machines,
    /// Prints each record
    Passthrough,
}

/// Files of the source tree, each with its path. The manifest comes first.
macro_rules! shipped {
    ($($path:literal),+ $(,)?) => {
        &[$(($path, include_bytes!(concat!("../../../../", $path)))),+]
    };
}

impl Example {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    pub(super) fn scaffold(self) -> Scaffold {
        let files = self.files();
        let (manifest, _) = files[0];
        let mut tree = FileTree::default();
        for (path, content) in files {
            tree = tree.with(path, *content);
        }
        Scaffold {
            files: tree,
            commands: ["run", "test"].map(|command| format!("streamhost {command} {manifest}")).into(),
        }
    }

    fn files(self) -> &'static [(&'static str, &'static [u8])] {
        match self {
            Self::Sf => shipped![
                "manifests/sf_crime.yaml",
                "manifests/sf_crime.test.yaml",
                "examples/sf/calls.jsonl",
                "examples/sf/radio_code.json",
                "plugins/compiled/sf-clean.wasm",
                "plugins/compiled/sf-count.wasm",
            ],
            Self::Chicago => shipped![
                "manifests/chicago_crime.yaml",
                "manifests/chicago_crime.test.yaml",
                "examples/chicago/crimes.csv",
                "examples/chicago/iucr_codes.csv",
                "plugins/compiled/chicago-anomaly.wasm",
                "plugins/compiled/chicago-stats.wasm",
            ],
            Self::Traffic => shipped![
                "manifests/traffic.yaml",
                "manifests/traffic.test.yaml",
                "examples/traffic/readings.jsonl",
                "plugins/compiled/traffic-jam.wasm",
                "plugins/compiled/traffic-speed.wasm",
            ],
            Self::Orders => shipped![
                "manifests/orders.yaml",
                "manifests/orders.test.yaml",
                "examples/orders/orders.jsonl",
                "examples/orders/payments.jsonl",
            ],
            Self::WebLog => {
                shipped!["manifests/web_log.yaml", "manifests/web_log.test.yaml", "examples/web_log/access.log"]
            }
            Self::Machines => {
                shipped!["manifests/machines.yaml", "manifests/machines.test.yaml", "examples/machines/records.csv"]
            }
            Self::Passthrough => shipped![
                "manifests/passthrough.yaml",
                "manifests/passthrough.test.yaml",
                "examples/passthrough/lines.txt",
            ],
        }
    }
}
