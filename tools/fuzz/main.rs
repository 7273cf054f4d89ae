//! The harnesses of `src/fuzz` under libFuzzer. `TARGET` names one; without it, their samples are
//! written into `corpus/`, a folder for each.
#![no_main]

use std::sync::LazyLock;
use std::{env, fs, process};

use pushcast::fuzz::{Target, targets};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let Ok(name) = env::var("TARGET") else {
        targets().for_each(write_samples);
        process::exit(0);
    };
    targets().find(|target| target.name == name).expect("TARGET names no target")
});

fn write_samples(target: &Target) {
    let folder = format!("{}/corpus/{}", env!("CARGO_MANIFEST_DIR"), target.name);
    fs::create_dir_all(&folder).expect("the corpus can be written");
    for (number, sample) in (target.samples)().iter().enumerate() {
        fs::write(format!("{folder}/sample-{number}"), sample).expect("the corpus can be written");
    }
    println!("{}", target.name);
}

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&TARGET), |input: &[u8]| {
    (TARGET.check)(input);
});
