//! Hands libFuzzer the target that `FUZZ_TARGET` names. scripts/fuzz builds and runs it.

#![no_main]

use std::sync::LazyLock;
use std::{env, fs, path::Path, process};

use streamhost::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").expect("FUZZ_TARGET names a target");
    TARGETS.iter().find(|target| target.name == name).expect("FUZZ_TARGET names a target")
});

/// Makes a folder for each target, with its seeds.
fn sow(corpus: &Path) -> std::io::Result<()> {
    for target in &TARGETS {
        let folder = corpus.join(target.name);
        fs::create_dir_all(&folder)?;
        for (index, seed) in (target.seeds)().iter().enumerate() {
            fs::write(folder.join(format!("seed-{index}")), seed)?;
        }
        println!("{}", target.name);
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(
    init: if let Some(corpus) = env::var_os("FUZZ_SOW") {
        sow(Path::new(&corpus)).expect("the corpus can be written");
        process::exit(0);
    },
    |bytes: &[u8]| {
        (TARGET.run)(bytes);
    }
);
