//! The four file tools.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::sync::atomic::{AtomicBool, Ordering};

use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use serde_json::{Value, json};

use crate::sandbox::{Sandbox, text};

/// Every file tool, tried on one path.
fn each_tool(sandbox: &Sandbox, path: &str) -> [Value; 4] {
    [
        sandbox.tool("read_file", json!({ "path": path })),
        sandbox.tool("list_files", json!({ "path": path })),
        sandbox.tool("edit_file", json!({ "path": path, "old_text": "side", "new_text": "x" })),
        sandbox
            .tool("create_file", json!({ "path": path, "content": "inside", "overwrite": true })),
    ]
}

/// Runs `work` while another thread repeats `meanwhile`.
fn while_repeating(meanwhile: impl Fn() + Sync, work: impl FnOnce() + Send) {
    let started = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let work = scope.spawn(|| {
            outrigger_tests::wait_until("the other thread", || started.load(Ordering::Relaxed));
            work();
        });
        while !work.is_finished() {
            started.store(true, Ordering::Relaxed);
            meanwhile();
        }
    });
}

#[test]
fn a_file_is_created_edited_read_and_listed() {
    let sandbox = Sandbox::start(&[]);
    let path = format!("new/ü dir/{}", "n".repeat(255));
    let create = || sandbox.tool("create_file", json!({ "path": path, "content": "one\ntwo\n" }));
    assert_eq!(create()["size_bytes"], 8);
    assert!(text(&create(), "error").contains("overwrite=true"));
    fs::set_permissions(sandbox.path(&path), Permissions::from_mode(0o750)).unwrap();
    let edit = json!({ "path": sandbox.path(&path), "old_text": "two", "new_text": "2" });
    assert_eq!(sandbox.tool("edit_file", edit.clone())["replacements"], 1);
    assert_eq!(sandbox.tool("edit_file", edit)["error_code"], "no_match");
    assert_eq!(fs::metadata(sandbox.path(&path)).unwrap().permissions().mode() & 0o777, 0o750);

    let first = sandbox.tool("read_file", json!({ "path": path, "max_lines": 1 }));
    assert_eq!(
        first["blocks"][0]["text"],
        "one\n[the file has 6 bytes; read on with start_line=2]\n"
    );
    assert_eq!(
        sandbox.tool("read_file", json!({ "path": path, "start_line": 2 }))["content"],
        "2\n"
    );
    let listed = sandbox.tool("list_files", json!({ "depth": 3 }));
    assert_eq!(listed["blocks"][0]["text"], format!("new/\nnew/ü dir/\n{path} (6 bytes)\n"));
}

#[test]
fn bytes_that_are_not_text_come_back_the_same_and_pictures_as_images() {
    let sandbox = Sandbox::start(&[]);
    sandbox.tool("create_file", json!({ "path": "f", "content": "6Q==\n", "encoding": "base64" }));
    assert_eq!(fs::read(sandbox.path("f")).unwrap(), [0xE9]);
    let read = sandbox.tool("read_file", json!({ "path": "f" }));
    assert_eq!((text(&read, "content"), text(&read, "encoding")), ("6Q==", "base64"));
    fs::write(sandbox.path("picture"), b"\x89PNG\r\n\x1a\n").unwrap();
    let read = sandbox.tool("read_file", json!({ "path": "picture" }));
    assert_eq!(
        read["blocks"][1],
        json!({ "type": "image", "mimeType": "image/png", "data": "iVBORw0KGgo=" })
    );
}

#[test]
fn no_path_or_link_leads_outside() {
    let sandbox = Sandbox::start(&[]);
    let outside = sandbox.dir.path().join("outside");
    fs::write(&outside, "outside").unwrap();
    symlink(&outside, sandbox.path("absolute")).unwrap();
    symlink("..", sandbox.path("up")).unwrap();
    symlink("../missing", sandbox.path("dangling")).unwrap();
    for path in ["../outside", outside.to_str().unwrap(), "absolute", "up/outside", "dangling"] {
        for result in each_tool(&sandbox, path) {
            assert_eq!(result["error_code"], "outside_workspace", "{path}");
        }
    }
    assert_eq!(fs::read_to_string(outside).unwrap(), "outside");
    let listed = sandbox.tool("list_files", json!({ "depth": 5 }));
    assert_eq!(listed["entries"].as_array().unwrap().len(), 3);
}

#[test]
fn a_link_in_the_workspaces_own_place_is_not_followed() {
    let sandbox = Sandbox::start(&[]);
    let (workspace, link) = (sandbox.dir.path().join("workspace"), sandbox.dir.path().join("link"));
    symlink(".", &link).unwrap();
    renameat2(AT_FDCWD, &workspace, AT_FDCWD, &link, RenameFlags::RENAME_EXCHANGE).unwrap();
    for result in each_tool(&sandbox, "cache/audit.jsonl") {
        assert!(text(&result, "error").contains("a link has taken"), "{result}");
    }
}

#[test]
fn links_that_stay_inside_are_written_through() {
    let sandbox = Sandbox::start(&[]);
    fs::create_dir(sandbox.path("real")).unwrap();
    symlink(sandbox.path("real"), sandbox.path("dir")).unwrap();
    symlink("dir/../real/f", sandbox.path("link")).unwrap();
    let created = sandbox.tool("create_file", json!({ "path": "link", "content": "x" }));
    assert_eq!((text(&created, "path"), sandbox.read("real/f").as_str()), ("real/f", "x"));
    assert!(sandbox.path("link").is_symlink());
}

#[test]
fn a_link_swapped_in_during_a_call_leads_nowhere() {
    let sandbox = Sandbox::start(&[]);
    let outside = sandbox.dir.path().join("outside");
    for (dir, content) in [(&outside, "outside"), (&sandbox.path("dir"), "inside")] {
        fs::create_dir(dir).unwrap();
        fs::write(dir.join("f"), content).unwrap();
    }
    let (dir, link) = (sandbox.path("dir"), sandbox.path("link"));
    symlink(&outside, &link).unwrap();
    let swap = || renameat2(AT_FDCWD, &dir, AT_FDCWD, &link, RenameFlags::RENAME_EXCHANGE).unwrap();
    while_repeating(swap, || {
        let (mut served, mut refused) = (0, 0);
        outrigger_tests::wait_until("calls on both sides of the swap", || {
            for [read, ..] in (0..20).map(|_| each_tool(&sandbox, "dir/f")) {
                assert_ne!(read["content"], "outside");
                *if read["is_error"] == true { &mut refused } else { &mut served } += 1;
            }
            served.min(refused) >= 20
        });
    });
    assert_eq!(fs::read_to_string(outside.join("f")).unwrap(), "outside");
    assert_eq!(fs::read_dir(outside).unwrap().count(), 1);
}

#[test]
fn nobody_sees_half_a_file() {
    let sandbox = Sandbox::start(&[]);
    let write = |letter: &str| {
        let arguments =
            json!({ "path": "f", "content": letter.repeat(300_000), "overwrite": true });
        assert_eq!(sandbox.tool("create_file", arguments)["is_error"], false);
    };
    write("a");
    let check = || assert_eq!(fs::metadata(sandbox.path("f")).unwrap().len(), 300_000);
    while_repeating(check, || ["b", "a"].repeat(5).into_iter().for_each(write));
    assert_eq!(fs::read_dir(sandbox.path("")).unwrap().count(), 1);
}

#[test]
fn edits_sent_at_once_all_land() {
    let sandbox = Sandbox::start(&[]);
    fs::write(sandbox.path("f"), "abcdefgh").unwrap();
    std::thread::scope(|scope| {
        for old in 'a'..='h' {
            let edit =
                json!({ "path": "f", "old_text": old, "new_text": old.to_ascii_uppercase() });
            scope.spawn(|| assert_eq!(sandbox.tool("edit_file", edit)["replacements"], 1));
        }
    });
    assert_eq!(sandbox.read("f"), "ABCDEFGH");
}

#[test]
fn what_is_no_file_gets_an_error_and_no_hang() {
    let sandbox = Sandbox::start(&[]);
    sandbox.shell("mkfifo pipe; mkdir dir; ln -s loop loop; touch file");
    let expected = [
        ("pipe", "not a regular file"),
        ("dir", "is a directory"),
        ("", "is a directory"),
        ("loop", "symbolic links"),
        ("file/below", "Not a directory"),
        ("missing/file", "does not exist"),
    ];
    for (path, said) in expected {
        let result = sandbox.tool("read_file", json!({ "path": path }));
        assert!(text(&result, "error").contains(said), "{path}: {result}");
    }
}

#[test]
fn a_long_listing_comes_in_pages() {
    let sandbox = Sandbox::start(&[]);
    sandbox.shell(
        "mkdir -p top/a top/a.b; cd top; for d in a a.b; do (cd $d; touch $(seq 700)); done",
    );
    let (mut paths, mut after) = (Vec::new(), Value::Null);
    for expected in [1000, 402] {
        let page = sandbox.tool("list_files", json!({ "path": "top", "depth": 2, "after": after }));
        let entries = page["entries"].as_array().unwrap();
        assert_eq!((entries.len(), page["truncated"] == true), (expected, expected == 1000));
        paths.extend(entries.iter().map(|entry| std::path::PathBuf::from(text(entry, "path"))));
        after = page["next_after"].clone();
    }
    assert!(paths.is_sorted_by(|a, b| a < b));
}
