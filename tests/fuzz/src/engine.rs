//! The entry points of libFuzzer. It runs in a target's own folder, whose name picks the target.

use std::sync::LazyLock;
use std::{env, fs};

use crate::checks::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let folder = env::current_dir().unwrap();
    let target = TARGETS.iter().find(|target| folder.ends_with(target.name));
    target.unwrap_or_else(|| panic!("the targets are {:?}", TARGETS.map(|target| target.name)))
});

fn sow() {
    fs::create_dir_all("corpus").unwrap();
    for (index, seed) in (TARGET.seeds)().iter().enumerate() {
        fs::write(format!("corpus/seed-{index}"), seed).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |input: &[u8]| {
    (TARGET.check)(input);
});
