//! Random histories against a model of the control plane. `PROPTEST_CASES` asks for more.
//!
//! The truth is a map to which every write is applied in order, whichever side made it. In the
//! end the workspace and the control plane must both equal it.

use std::collections::BTreeMap;
use std::fs;
use std::time::SystemTime;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, TestRunner};
use serde_json::{Value, json};

use crate::pod::{LAYOUT, Pod, deletion, entry, ok};

const PATHS: [&str; 6] = ["/a", "/b", "/one/a", "/one/b", "/two/a", "/two/b"];

type Files = BTreeMap<String, String>;

#[derive(Debug, Clone)]
enum Step {
    Edit(&'static str),
    Delete(&'static str),
    Rename(&'static str, &'static str),
    SwapFolders,
    RemoteEdit(&'static str),
    RemoteDelete(&'static str),
    /// With `true`, the cursor has been cleared and every node is listed.
    Pull(bool),
    Push(Delivery),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Delivery {
    Whole,
    Lost,
    /// The changes are stored, but `since` is not.
    Half,
}

struct Node {
    content: Option<String>,
    updated_at: SystemTime,
    is_unlisted: bool,
}

struct World<'a> {
    pod: &'a Pod,
    agent: String,
    truth: Files,
    nodes: BTreeMap<String, Node>,
    since: Value,
    /// Someone wrote to the control plane since the last pull.
    has_remote_news: bool,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let path = || select(&PATHS[..]);
    let step = prop_oneof![
        4 => path().prop_map(Step::Edit),
        2 => path().prop_map(Step::Delete),
        3 => (path(), path()).prop_map(|(from, to)| Step::Rename(from, to)),
        1 => Just(Step::SwapFolders),
        2 => path().prop_map(Step::RemoteEdit),
        1 => path().prop_map(Step::RemoteDelete),
        2 => any::<bool>().prop_map(Step::Pull),
        4 => select(&[Delivery::Whole, Delivery::Lost, Delivery::Half][..]).prop_map(Step::Push),
    ];
    prop::collection::vec(step, 1..40)
}

#[test]
fn no_history_loses_a_write_or_undoes_a_deletion() {
    let (pod, agents) = (Pod::start(&[(LAYOUT, "shared")]), std::cell::Cell::new(0));
    let cases = std::env::var("PROPTEST_CASES").map_or(100, |cases| cases.parse().unwrap());
    let mut runner =
        TestRunner::new(Config { cases, failure_persistence: None, ..Config::default() });
    let result = runner.run(&steps(), |steps| {
        let mut world = World::new(&pod, agents.replace(agents.get() + 1).to_string());
        let last = [Step::Push(Delivery::Whole), Step::Pull(false)];
        for (number, step) in steps.into_iter().chain(last).enumerate() {
            // Every content has the same length, so that no size gives a change away.
            world.take(step, format!("{number:03}"));
        }
        prop_assert_eq!(&world.workspace(), &world.truth, "the workspace");
        prop_assert_eq!(&world.stored(), &world.truth, "the control plane");
        prop_assert_eq!(world.push(Delivery::Whole), 0, "changes after the end");
        Ok(())
    });
    result.unwrap();
}

impl<'a> World<'a> {
    fn new(pod: &'a Pod, agent: String) -> Self {
        for folder in ["one", "two"] {
            fs::create_dir_all(pod.path(&agent).join(folder)).unwrap();
        }
        let (truth, nodes) = Default::default();
        Self { pod, agent, truth, nodes, since: Value::Null, has_remote_news: false }
    }

    fn take(&mut self, step: Step, content: String) {
        // The control plane pulls before each call. Only an edit has a time that can be compared,
        // so only an edit races with a remote write here. Pushed files come back at any later time.
        let is_local = matches!(step, Step::Delete(_) | Step::Rename(..) | Step::SwapFolders);
        if self.has_remote_news && (is_local || matches!(step, Step::Push(_))) {
            self.pull(false);
        }
        match step {
            Step::Edit(path) => {
                fs::write(self.place(path), &content).unwrap();
                // The kernel's own clock for files is too coarse to order two steps.
                self.pod.set_mtime(&format!("{}{path}", self.agent), later());
                self.truth.insert(path.into(), content);
            }
            Step::Delete(path) => {
                let _ = fs::remove_file(self.place(path));
                self.truth.remove(path);
            }
            Step::Rename(from, to) => {
                let _ = fs::rename(self.place(from), self.place(to));
                let moved = self.truth.remove(from);
                self.truth.extend(moved.map(|content| (to.into(), content)));
            }
            Step::SwapFolders => {
                for (from, to) in [("/one", "/x"), ("/two", "/one"), ("/x", "/two")] {
                    fs::rename(self.place(from), self.place(to)).unwrap();
                    let moved = |(path, content): (String, _)| (path.replace(from, to), content);
                    self.truth = std::mem::take(&mut self.truth).into_iter().map(moved).collect();
                }
            }
            Step::RemoteEdit(path) => self.write_remotely(path, Some(content)),
            Step::RemoteDelete(path) => self.write_remotely(path, None),
            Step::Pull(everything) => self.pull(everything),
            Step::Push(delivery) => drop(self.push(delivery)),
        }
    }

    fn write_remotely(&mut self, path: &str, content: Option<String>) {
        self.truth.remove(path);
        self.truth.extend(content.clone().map(|content| (path.into(), content)));
        self.nodes.insert(path.into(), Node { content, updated_at: later(), is_unlisted: true });
        self.has_remote_news = true;
    }

    fn pull(&mut self, everything: bool) {
        let mut files = Vec::new();
        for (path, node) in &mut self.nodes {
            let time = humantime::format_rfc3339_micros(node.updated_at).to_string();
            if std::mem::take(&mut node.is_unlisted) || everything {
                files.push(match &node.content {
                    Some(content) => entry(path, content, time),
                    None => deletion(path, time),
                });
            }
        }
        let request = json!({ "agent_id": self.agent, "direction": "pull", "files": files });
        ok(self.pod.call("sync_filespace", request));
        self.has_remote_news = false;
    }

    /// Returns the number of changes.
    fn push(&mut self, delivery: Delivery) -> usize {
        let push = self.pod.push_with(json!({ "agent_id": self.agent, "since": self.since }));
        let timestamp = push.timestamp.as_str().unwrap().replace("+00:00", "Z");
        let updated_at = humantime::parse_rfc3339(&timestamp).unwrap();
        for (path, content) in push.changes.iter().filter(|_| delivery != Delivery::Lost) {
            if self.nodes.get(path).is_none_or(|node| node.updated_at < updated_at) {
                let node = Node { content: content.clone(), updated_at, is_unlisted: true };
                self.nodes.insert(path.clone(), node);
            }
        }
        if delivery == Delivery::Whole {
            self.since = push.timestamp;
        }
        push.changes.len()
    }

    fn place(&self, path: &str) -> std::path::PathBuf {
        self.pod.path(&format!("{}{path}", self.agent))
    }

    fn workspace(&self) -> Files {
        let read = |path: &str| Some((path.into(), fs::read_to_string(self.place(path)).ok()?));
        PATHS.into_iter().filter_map(read).collect()
    }

    fn stored(&self) -> Files {
        let nodes = self.nodes.iter();
        nodes.filter_map(|(path, node)| Some((path.clone(), node.content.clone()?))).collect()
    }
}

/// The time, some microseconds after the last step's.
fn later() -> SystemTime {
    let start = SystemTime::now();
    while start.elapsed().unwrap_or_default().as_micros() < 10 {}
    SystemTime::now()
}
