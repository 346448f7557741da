//! One suite for every backend. Its cases run side by side, as commands of one agent do.

mod ending;
mod input;
mod output;
mod tools;

use std::convert::identity;
use std::path::Path;

use outrigger_apiserver::Protocol::{V4, V5};
use outrigger_tests::containers::Spec;

use crate::proxy::Proxy;
use crate::site::Site;
use crate::site::Way::{self, Engine, Wrapper};

/// What a case may know of its backend.
struct Case<'a> {
    proxy: &'a Proxy,
    way: Way,
    dir: &'a Path,
}

type Cases = &'static [(&'static str, fn(&Case))];

macro_rules! cases {
    ($($case:ident),* $(,)?) => {
        pub(super) const CASES: super::Cases = &[$((stringify!($case), $case)),*];
    };
}
use cases;

const ALL: &[Cases] = &[output::CASES, input::CASES, ending::CASES, tools::CASES];
/// For an image with only busybox, and so no git or compiler.
const BASIC: &[Cases] = ALL.split_at(3).0;

fn check(site: Site, groups: &[Cases]) {
    let case = &Case { proxy: &site.proxy, way: site.way, dir: site.dir.path() };
    for group in groups {
        std::thread::scope(|scope| {
            for (name, check) in *group {
                let thread = std::thread::Builder::new().name((*name).to_owned());
                thread.spawn_scoped(scope, move || check(case)).unwrap();
            }
        });
    }
}

#[test]
fn local() {
    check(Site::local(), ALL);
}

#[test]
fn the_worker_behind_the_double() {
    check(Site::double(Engine, V5, &[]), ALL);
}

#[test]
fn the_wrapper_behind_the_double() {
    check(Site::double(Wrapper, V4, &[]), ALL);
}

#[test]
#[ignore = "needs make test-system"]
fn the_worker_on_containerd() {
    check(Site::containerd(Engine, V4, identity), BASIC);
    check(Site::containerd(Engine, V5, Spec::toolchain), ALL);
}

#[test]
#[ignore = "needs make test-system"]
fn the_wrapper_on_containerd() {
    check(Site::containerd(Wrapper, V4, identity), BASIC);
    check(Site::containerd(Wrapper, V5, Spec::toolchain), ALL);
}

#[test]
#[ignore = "needs make test-system"]
fn the_worker_on_docker() {
    check(Site::docker(Engine, Spec::toolchain), ALL);
}

#[test]
#[ignore = "needs make test-system"]
fn the_wrapper_on_docker() {
    check(Site::docker(Wrapper, Spec::toolchain), ALL);
}
