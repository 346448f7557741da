//! A workspace that Gobii's own server has left behind.

use std::time::{Duration, SystemTime};

use serde_json::json;

use crate::pod::{Pod, counts, entry, sha256};

const MANIFEST: &str = ".gobii/manifest.json";

#[test]
fn no_file_is_lost_or_brought_back() {
    let pod = Pod::start(&[]);
    let listed = |content: &str, mtime: f64| json!({ "mtime": mtime, "size": content.len(), "checksum_sha256": sha256(content) });
    let mut pulled = listed("pulled", 2500.0);
    pulled["updated_at"] = "1970-01-01T00:41:40+00:00".into();
    // The control plane's `since` is 2000. The reply to a push at 3000 never reached it.
    let manifest = json!({
        "files": {
            "/same": listed("same", 1000.1234567),
            "/pulled": pulled,
            "/unreceived": listed("unreceived", 2500.0),
            "/edited": listed("old", 1000.0),
            "/deleted": listed("deleted", 1000.0),
            "/repo/kept": listed("kept", 1000.0),
            "/.gobii/internal/state": listed("", 1000.0),
        },
        "deleted": {
            "/long-gone": { "deleted_at": 1500.0 },
            "/just-gone": { "deleted_at": 2999.5 },
            "/repo/hidden": { "deleted_at": 2999.5 },
            "/restored": { "deleted_at": 1500.0 },
        },
        "env": { "HTTPS_PROXY": "http://me:hunter2@localhost" },
    });
    pod.write_at(MANIFEST, &manifest.to_string(), 3000);
    for (path, mtime) in [("pulled", 2500), ("unreceived", 2500), ("renamed", 1), ("restored", 1)] {
        pod.write_at(path, path, mtime);
    }
    pod.write("same", "same");
    pod.set_mtime("same", SystemTime::UNIX_EPOCH + Duration::new(1000, 123_456_749));
    pod.write_at("edited", "new", 1000);
    ["repo/.git", "repo/kept", "repo/hidden"].iter().for_each(|path| pod.write(path, "kept"));

    let echo = [entry("/deleted", "deleted", 2000), entry("/edited", "old", 2000)];
    assert_eq!(counts(pod.pull(json!(echo))), [0, 2, 2]);
    assert_eq!(
        pod.sh("echo $HTTPS_PROXY; grep -rl hunter2 .; true"),
        "http://me:hunter2@localhost\n"
    );
    assert_eq!(
        pod.restart().push(&json!(2000)).summary(),
        "-/deleted /edited=new -/just-gone /renamed=renamed /restored=restored /unreceived=unreceived"
    );
}

#[test]
fn after_a_torn_manifest_everything_is_sent() {
    let pod = Pod::start(&[]);
    pod.write(MANIFEST, r#"{"deleted": {}, "files": {"/a": {"mti"#);
    pod.write_at("a", "x", 1000);
    assert_eq!(pod.push(&json!("2200-01-01")).summary(), "/a=x");
}
