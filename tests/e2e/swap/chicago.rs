//! The Chicago rule goes from Rust to Python and then to another threshold, on Kafka, with kills during the swaps.

use std::collections::BTreeMap;
use std::io::Read;
use std::time::{Duration, Instant};

use jiff::ToSpan;
use serde_json::{Value, json};

use super::values;
use crate::support::{Project, Running, Topic, python_fbi_rule};

const MANIFEST: &str = "manifests/chicago_crime.yaml";
/// Each version has its own threshold, so that the rows show which judged a window.
const PERCENTS: [f64; 3] = [30.0, 50.0, 40.0];
/// The first version reads one part alone. Each swap has a part for each of its two kills, and one after.
const PARTS: usize = 7;

struct Deployment {
    project: Project,
    settings: String,
    anomalies: Topic,
    _crimes: Topic,
    sent: usize,
}

impl Deployment {
    fn start(&self, flags: &str) -> Running {
        let percent = PERCENTS[0];
        self.project.command(&format!("run {MANIFEST} {} --set percent={percent} {flags}", self.settings)).spawn()
    }

    fn status(&self) -> Value {
        self.project.command(&format!("status {MANIFEST} --json")).output().parse().unwrap_or_default()
    }

    fn send(&mut self, header: &str, lines: &[&str]) {
        self.project.write("part.csv", format!("{header}\n{}\n", lines.join("\n")));
        self.project.run(&format!("produce {MANIFEST} part.csv {}", self.settings));
        self.sent += lines.len();
    }

    fn catch_up(&self, run: &Running) {
        run.wait_until("it has read all", || {
            let status = self.status();
            let partitions = status["source"]["partitions"].as_array().into_iter().flatten();
            partitions.filter_map(|partition| partition["offset"].as_u64()).sum::<u64>() == self.sent as u64
        });
    }

    fn kept_plugins(&self) -> usize {
        let files = self.project.path(".streamhost/chicago-crime").read_dir().unwrap().flatten();
        files.filter(|file| file.file_name().to_string_lossy().starts_with("plugin-")).count()
    }

    /// Kills after `delay`, or sooner if the swap has begun to save its code or has returned.
    fn kill_during(&self, run: Running, swap: &str, delay: Duration) -> bool {
        let (kept, began, swap) = (self.kept_plugins(), Instant::now(), self.project.command(swap).spawn());
        while began.elapsed() < delay && self.kept_plugins() == kept && !swap.has_ended() {
            std::thread::sleep(Duration::from_millis(1));
        }
        run.kill();
        swap.wait_until("the swap returns", || swap.has_ended());
        swap.all_text().contains("now runs")
    }
}

/// Returns the anomalies.
fn swap_twice(project: Project, crimes_csv: &str, more: &str) -> Vec<Value> {
    std::fs::copy(python_fbi_rule(), project.path("python.wasm")).unwrap();
    let (crimes, anomalies) = (Topic::new(3), Topic::new(1));
    let settings = format!("--set topic={crimes} --set anomaly_topic={anomalies} {more}");
    let mut live = Deployment { project: project.with_kafka(), settings, anomalies, _crimes: crimes, sent: 0 };
    let lines: Vec<_> = crimes_csv.lines().collect();
    let mut parts = lines[1..].chunks(lines.len().div_ceil(PARTS));
    // Slow enough for the swaps to meet records on their way.
    let flags = format!("--workers 2 --rate {}", lines.len() / PARTS);
    live.send(lines[0], parts.next().unwrap());
    let mut run = live.start(&flags);
    live.catch_up(&run);
    for (version, code) in [(1, "anomaly_rule python.wasm"), (2, "")] {
        let swap = format!("swap {MANIFEST} {code} --set percent={}", PERCENTS[version]);
        for delay in [Duration::from_millis(fastrand::u64(10..100)), Duration::MAX] {
            live.send(lines[0], parts.next().unwrap());
            let confirmed = live.kill_during(run, &swap, delay);
            run = live.start(&flags);
            run.wait_until("it answers", || live.status()["running"] == true);
            let status = live.status();
            let made = status["swaps"].as_array().unwrap().len();
            assert!(made == version || (made == version - 1 && !confirmed), "{status:#}");
            let rule = status["steps"].as_array().unwrap().iter().find(|step| step["name"] == "anomaly_rule");
            let rule = &rule.unwrap()["plugin"];
            assert_eq!(rule["settings"]["percent"], PERCENTS[made]);
            assert_eq!(rule["name"] == "chicago-anomaly", made == 0);
        }
        live.project.run(&swap);
        live.send(lines[0], parts.next().unwrap());
        live.catch_up(&run);
    }
    run.kill();
    live.start("--until-end --drain").exits_with(0);
    values(&live.anomalies)
}

fn over(rows: &[Value], percent: f64) -> Vec<Value> {
    rows.iter().filter(|row| row["fbi_crime_percentage"].as_f64().unwrap() > percent).cloned().collect()
}

/// The districts of a window are judged together, so each window has all the rows of one version and no other row.
fn assert_judged_once_by_each_version_in_turn(all: Vec<Value>, found: Vec<Value>) {
    let mut windows = BTreeMap::<String, [Vec<Value>; 2]>::new();
    for (side, rows) in [all, found].into_iter().enumerate() {
        rows.into_iter().for_each(|row| windows.entry(row["end_date"].to_string()).or_default()[side].push(row));
    }
    let (mut version, mut proven) = (0, [false; 3]);
    for (end, mut sides) in windows {
        sides.iter_mut().for_each(|rows| rows.sort_by_key(|row| row["district"].as_i64()));
        let [all, found] = sides;
        let fits: Vec<_> = (0..3).filter(|version| over(&all, PERCENTS[*version]) == found).collect();
        let Some(&next) = fits.iter().find(|fit| **fit >= version) else {
            panic!("no version from {version} on gives {} for {end}, of {}", json!(found), json!(all));
        };
        version = next;
        proven[version] |= fits.len() == 1;
    }
    assert_eq!(proven, [true; 3], "each version must have judged a window as no other would");
}

#[test]
#[ignore = "needs Kafka and componentize-py"]
fn each_window_is_judged_once_by_one_version_with_whole_counts() {
    let (mut random, first) = (fastrand::Rng::with_seed(1), jiff::civil::date(2024, 1, 1));
    let mut csv = String::from("ID,Date,IUCR,Arrest,Domestic,District,ComArea,Latitude,Longitude\n");
    let mut counts = BTreeMap::<_, [u32; 2]>::new();
    for id in 0..7000 {
        let (day, district) = (first + (id / 50).days(), random.u32(1..=8));
        let index = random.u32(..10) < district;
        let iucr = if index { "0701" } else { "7101" };
        csv += &format!("{id},{day}T12:00:00.000Z,{iucr},False,False,{district},1,41.8,-87.6\n");
        for back in 0..7 {
            let [indexed, total] = counts.entry((day - back.days(), district)).or_default();
            (*indexed, *total) = (*indexed + u32::from(index), *total + 1);
        }
    }
    let all = counts.into_iter().map(|((start, district), [index, total])| {
        json!({
            "start_date": format!("{start}T00:00:00Z"), "end_date": format!("{}T00:00:00Z", start + 7.days()),
            "district": district, "fbi_index_crimes": index, "total_crimes": total,
            "fbi_crime_percentage": 100.0 * f64::from(index) / f64::from(total),
        })
    });
    assert_judged_once_by_each_version_in_turn(all.collect(), swap_twice(Project::new(), &csv, ""));
}

#[test]
#[ignore = "needs Kafka, componentize-py and the real data"]
fn each_window_of_the_real_data_is_judged_once_by_one_version_with_whole_counts() {
    let (project, mut csv) = (Project::new().with_real_data(), String::new());
    let (crimes, codes) = ("data/chicago/crimes-2016.csv.gz", "--set iucr_codes=data/chicago/iucr_codes.csv");
    flate2::read::MultiGzDecoder::new(std::fs::File::open(project.path(crimes)).unwrap())
        .read_to_string(&mut csv)
        .unwrap();
    project.run(&format!("run {MANIFEST} {codes} --set percent=-1 --input {crimes} --output all"));
    let all = project.rows("all/anomalies.jsonl");
    project.write_records("over.jsonl", over(&all, 60.0));
    project.assert_expected("chicago-7-1-60.anomalies", "over.jsonl", 280);
    assert_judged_once_by_each_version_in_turn(all, swap_twice(project, &csv, codes));
}
