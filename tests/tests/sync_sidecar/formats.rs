//! Literal samples of each stored format.

use std::fs;

use outrigger_tests::fixture;

use crate::rig::Rig;

/// The base of this state is `stays`, `ours`, `theirs` and `edited`, each holding "base\n".
fn as_stored() -> Rig {
    let rig = Rig::directory();
    rig.sh("mkdir .outrigger; echo base | tee stays ours theirs edited; touch -d @1700000000 *; cp -p * ../filespace");
    let state = rig.workspace.join(".outrigger/sync-state");
    fs::copy(fixture("sync_sidecar/sync-state-1"), state).unwrap();
    rig.put_remote(".outrigger/filespace.json", r#"{"version":1,"id":"sample"}"#);
    rig
}

#[test]
fn version_1_of_the_state_the_marker_and_the_deletion_log() {
    let rig = as_stored();
    rig.sh("rm ours ../filespace/theirs ../filespace/edited; echo edit > edited");
    let log = r#"{"version":1,"deleted":[{"path":"edited","after_ns":9000000000000000000,"mtime_ns":0}]}"#;
    rig.put_remote(".outrigger/deletions/9000000000000000000-00000000.json", log);
    assert_eq!(rig.once()["conflicts"]["count"], 1);
    assert_eq!([rig.files(), rig.remote_files()], [["stays"]; 2]);
}

#[test]
fn version_1_of_the_marker_is_counted_up() {
    let (rig, path) = (as_stored(), ".outrigger/filespace.json");
    rig.put_remote(path, r#"{"version":1,"id":"sample","generation":7}"#);
    rig.sh("echo > new");
    rig.once();
    assert_eq!(rig.read_remote(path).unwrap(), r#"{"version":1,"id":"sample","generation":8}"#);
}

#[test]
fn version_1_of_a_conflict() {
    let rig = Rig::directory();
    let record = r#"{"version":1,"id":"20250102-0123456789abcdef","path":"d/new\\x0aline",
        "lost_in":"workspace","kind":"link","size":6,"mode":null,
        "modified":"2025-01-01T00:00:00Z","kept":"2025-01-02T00:00:00Z"}"#;
    rig.put_remote(".outrigger/conflicts/20250102-0123456789abcdef.json", record);
    rig.put_remote(".outrigger/conflicts/20250102-0123456789abcdef", "target");
    rig.run("restore 20250102-0123456789abcdef");
    assert_eq!(rig.workspace.join("d/new\nline").read_link().unwrap().as_os_str(), "target");
}

#[test]
fn a_filespace_of_a_later_version_is_left_alone() {
    let rig = as_stored();
    rig.put_remote(".outrigger/filespace.json", r#"{"version":2}"#);
    rig.fails("it is of version 2; upgrade sync-sidecar");
}
