//! Decides where each sink's rows go in this run, and makes the sinks.

use std::path::Path;

use anyhow::Result;

use crate::deliver::{Outlet, Outlets};
use crate::kafka::Brokers;
use crate::manifest::Invalid;
use crate::plan::{Feed, Plan, Target};
use crate::sink::{Claim, Console, Database, FileSink, Shape, Sink, SinkError, SqlSink, TopicSink, aside};

pub struct Wiring<'a> {
    pub plan: &'a Plan,
    pub brokers: Option<&'a Brokers>,
    /// Where the files go that the manifest gives no place for.
    pub folder: &'a Path,
    /// With `--output`.
    pub output: Option<&'a Path>,
    /// Whether no server may be touched.
    pub on_sample: bool,
    /// Whether this is not the real pipeline.
    pub side_run: bool,
    /// The name under which sinks keep their progress. Without checkpoints they keep none.
    pub claim: Option<&'a str>,
}

impl Wiring<'_> {
    pub fn outlets(&self) -> Result<Outlets> {
        let plan = self.plan;
        let mut wanted: Vec<_> = plan
            .sinks
            .iter()
            .map(|sink| {
                (sink.name.as_str(), self.target(&sink.name, &sink.target), sink.shape.clone(), sink.exactly_once)
            })
            .collect();
        let late = wanted.len();
        let mut set_aside = |name: &'static str, target: Option<&Target>| {
            // A side run's late rows are not the real pipeline's.
            let local = Target::File(self.output.unwrap_or(self.folder).join(format!("{name}.jsonl")));
            let target = target.filter(|_| !self.side_run).cloned().unwrap_or(local);
            wanted.push((name, target.clone(), aside::shape(), true));
            target
        };
        set_aside("late", plan.late.as_ref());
        if let Target::Kafka { .. } = set_aside("rejected", plan.rejected.as_ref()) {
            set_aside("refused", None);
        }
        let consoles = wanted.iter().filter(|(_, target, ..)| *target == Target::Console).count();
        let all = wanted
            .into_iter()
            .map(|(name, target, shape, exactly_once)| self.outlet(name, &target, shape, exactly_once, consoles > 1));
        Ok(Outlets { all: all.collect::<Result<_>>()?, late })
    }

    pub fn target(&self, name: &str, planned: &Target) -> Target {
        match (self.output, planned) {
            (Some(output), _) => Target::File(output.join(format!("{name}.jsonl"))),
            (None, Target::Kafka { .. }) if self.on_sample => Target::Console,
            (None, Target::File(_)) if self.on_sample => Target::File(self.folder.join(format!("{name}.jsonl"))),
            (None, Target::Sql { database, table, upsert }) => {
                let database = database.clone().filter(|_| !self.on_sample).or_else(|| Some(self.local_database()));
                Target::Sql { database, table: table.clone(), upsert: *upsert }
            }
            (None, target) => target.clone(),
        }
    }

    fn local_database(&self) -> Database {
        Database::Sqlite(self.folder.join("tables.sqlite"))
    }

    fn outlet(
        &self,
        name: &str,
        target: &Target,
        shape: Shape,
        exactly_once: bool,
        shared_console: bool,
    ) -> Result<Outlet> {
        let claim = self.claim.filter(|_| exactly_once && *target != Target::Console);
        let claim = claim.map(|pipeline| Claim { pipeline: pipeline.into(), sink: name.into() });
        let tracked = claim.is_some();
        let sink: Box<dyn Sink> = match target {
            Target::Console => Box::new(Console::new(name, shared_console)),
            Target::File(path) => {
                if matches!(&self.plan.source.feed, Feed::File(input) if crate::input::includes(input, path)) {
                    anyhow::bail!(Invalid::new(format!(
                        "this run would both read and write {}; send the output elsewhere with --output DIR",
                        path.display()
                    )));
                }
                let is_ours = self.side_run && path.starts_with(self.output.unwrap_or(self.folder));
                if self.side_run && !is_ours && FileSink::has_progress(path) {
                    anyhow::bail!(
                        "{} belongs to the real pipeline, which a side run must not disturb; give --output DIR",
                        path.display()
                    );
                }
                Box::new(FileSink::new(path, tracked, is_ours && (tracked || self.claim.is_none())))
            }
            Target::Kafka { topic, properties } => {
                let brokers = self.brokers.ok_or_else(super::pipeline::no_brokers)?.with(properties);
                Box::new(TopicSink::new(brokers, topic, claim.as_ref())?)
            }
            Target::Sql { database, table, upsert } => {
                let database = database.clone().unwrap_or_else(|| self.local_database());
                let mut sink = SqlSink::new(database.clone(), table, *upsert, claim.as_ref());
                // As with its files, a side run's own table holds only what that run made.
                if self.side_run && self.claim.is_none() && database == self.local_database() {
                    sink.forget(true).map_err(SinkError::cause)?;
                }
                Box::new(sink)
            }
        };
        Ok(Outlet::new(name, target.to_string(), shape, tracked, sink))
    }
}

/// The name under which the sinks of a side run with this state folder keep their progress.
pub fn side_name(pipeline: &str, folder: &Path) -> Result<String> {
    let place = xxhash_rust::xxh3::xxh3_64(folder.canonicalize()?.as_os_str().as_encoded_bytes());
    Ok(format!("{pipeline}.side-{:08x}", place as u32))
}
