//! The audit log and the recording.

use std::fs;
use std::path::Path;

use nix::sys::signal::Signal;
use outrigger_tests::{Daemon, command, fixture, run, tool};
use serde_json::{Value, json};

use crate::pod::{AGENT, Pod, REASON, supervisor};

/// What the real player shows. It wants a terminal, which `script` gives it.
fn play(recording: &Path) -> String {
    let play = r#"stty -opost; exec "$PLAYER" play --speed 1000 "$RECORDING""#;
    let mut script = command("script");
    script.args(["--quiet", "--return", "--command", play, "/dev/null"]);
    script.env("PLAYER", tool("console", "asciinema")).env("RECORDING", recording);
    let home = tempfile::tempdir().unwrap();
    // An input that stays open: at its end, `script` would type Ctrl-D.
    let (keys, _open) = std::io::pipe().unwrap();
    run(script.env("HOME", home.path()).env("LC_ALL", "C.UTF-8").stdin(keys))
}

fn lines(path: &Path) -> Vec<Value> {
    let text = fs::read_to_string(path).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn the_audit_log_says_who_why_when_and_what() {
    let pod =
        Pod::start(&[("WORKSPACE_SNAPSHOT_ID", "snap-3"), ("CONSOLE_AUDIT_MAX_BYTES", "200")]);
    let mut client = pod.attach("staff-1", "");
    client.run("echo \"a\"$((1+1))");
    client.run(&format!("echo {}", "x".repeat(300)));
    client.leave();

    let (connect, disconnect) = (pod.record("console_connect"), pod.record("console_disconnect"));
    for record in [&connect, &disconnect] {
        let fields = ["staff_id", "agent_id", "reason", "snapshot_id"].map(|name| &record[name]);
        assert_eq!(fields, ["staff-1", AGENT, REASON, "snap-3"]);
    }
    let text = |name: &str| disconnect[name].as_str().unwrap();
    let time = |name| humantime::parse_rfc3339(text(name)).unwrap();
    assert!(text("connected_at") == connect["connected_at"] && text("cause") == "left");
    assert!(time("connected_at") <= time("disconnected_at"));
    assert!(text("input").starts_with("echo \"a\"$((1+1)); ") && text("output").contains("a2\r\n"));
    for stream in ["input", "output"] {
        assert_eq!(text(stream).len(), 200);
        assert_eq!(disconnect[format!("{stream}_truncated")], true);
        assert!(disconnect[format!("{stream}_bytes")].as_u64().unwrap() > 300);
    }
    let typed = pod.daemon.audit().into_iter().filter(|it| it["event"] == "console_input");
    let typed: String = typed.map(|it| it["input"].as_str().unwrap().to_owned()).collect();
    assert_eq!(typed, text("input"));
}

#[test]
fn a_line_that_ran_is_on_record_even_if_the_supervisor_is_killed() {
    let mut pod = Pod::start(&[]);
    let mut client = pod.attach("staff-1", "");
    "echo last-$((1+1))\r".chars().for_each(|key| client.press(&key.to_string()));
    client.wait_for_text("last-2");
    let recording = pod.recording();
    pod.daemon.signal(Signal::SIGKILL);
    pod.daemon.wait();
    let last = lines(&pod.path("cache/audit.jsonl")).pop().unwrap();
    assert_eq!([&last["staff_id"], &last["input"]], ["staff-1", "echo last-$((1+1))\r"]);
    assert!(play(&recording).contains("last-2"));
}

#[test]
fn asciinema_plays_all_that_was_shown_and_the_audit_log_vouches_for_the_file() {
    let pod = Pod::start(&[("CONSOLE_AUDIT_MAX_BYTES", "10")]);
    let mut client = pod.attach("staff-1", "");
    client.send(json!({ "type": "resize", "columns": 100, "rows": 30 }).to_string());
    client.run(r#"yes "$(printf '\033[1m\360\235\204\236"\\\377')" | head -n 9000"#);
    client.press("exit\r");
    client.notice("end");
    assert_eq!(client.text().matches('𝄞').count(), 9000);
    assert!(play(&pod.recording()) == client.text());

    let close = pod.record("console_close");
    let sum = run(command("sha256sum").arg(pod.recording()));
    assert_eq!(close["recording_sha256"], sum[..64]);
    assert_eq!(close["recording_bytes"], fs::metadata(pod.recording()).unwrap().len());
}

#[test]
fn the_recording_has_the_stored_format() {
    let pod = Pod::start(&[("CONSOLE_SHELL", "sh -c 'stty raw -echo; printf ready; head -c 2'")]);
    let mut client = pod.attach("staff-1", "");
    client.wait_for_text("ready");
    client.send(json!({ "type": "resize", "columns": 100, "rows": 30 }).to_string());
    client.press("é");
    client.notice("end");
    let mut recorded = lines(&pod.recording());
    assert!(recorded[1..].is_sorted_by_key(|event| event[0].as_f64().unwrap()));
    recorded[0]["timestamp"] = 0.into();
    recorded[1..].iter_mut().for_each(|event| event[0] = 0.0.into());
    let sample = fixture("console/version-2.cast");
    assert_eq!(recorded, lines(&sample));
    assert_eq!(play(&sample), "readyé");
}

#[test]
fn with_no_recording_no_shell_starts() {
    let pod = Pod::start(&[("CONSOLE_SHELL", "touch started")]);
    fs::write(pod.path("cache/console"), "in the way").unwrap();
    let (status, why) = pod.try_attach("staff-1", "").unwrap_err();
    assert!(status == 507 && why.contains("cache/console"), "{why}");
    assert!(!pod.path("workspace/started").exists());
}

#[test]
fn with_no_audit_record_no_shell_starts() {
    let pod = Pod::start(&[("AUDIT_LOG", "/dev/full"), ("CONSOLE_SHELL", "touch started")]);
    let (status, why) = pod.try_attach("staff-1", "").unwrap_err();
    assert!(status == 507 && why.contains("audit log: No space left"), "{why}");
    assert!(!pod.path("workspace/started").exists());
}

#[test]
fn removing_the_recording_ends_the_terminal_before_another_key() {
    let pod = Pod::start(&[]);
    let mut client = pod.attach("staff-1", "");
    client.run("true");
    fs::remove_file(pod.recording()).unwrap();
    client.press("touch unrecorded\r");
    assert!(client.notice("end")["message"].as_str().unwrap().contains("removed or changed"));
    assert!(!pod.path("workspace/unrecorded").exists());
}

#[test]
fn a_full_recording_ends_its_terminal_and_a_full_folder_refuses_the_next() {
    let limits =
        [("CONSOLE_RECORDING_MAX_BYTES", "200Ki"), ("CONSOLE_RECORDING_DIR_MAX_BYTES", "1Ki")];
    let pod = Pod::start(&limits);
    let mut client = pod.attach("staff-1", "");
    client.press("yes\r");
    assert!(client.notice("end")["message"].as_str().unwrap().contains("MAX_BYTES (200 KiB)"));
    assert!(fs::metadata(pod.recording()).unwrap().len() <= 200 << 10);
    assert!(play(&pod.recording()) == client.text());
    let (status, why) = pod.try_attach("staff-1", "").unwrap_err();
    assert!(status == 507 && why.contains("CONSOLE_RECORDING_DIR_MAX_BYTES"), "{why}");
    fs::rename(pod.recording(), pod.path("archived")).unwrap();
    pod.attach("staff-1", "");
}

#[test]
fn recordings_go_where_they_are_told_but_not_into_the_workspace() {
    let dir = tempfile::tempdir().unwrap();
    let inside = dir.path().join("workspace/casts");
    let mut daemon = Daemon::start(supervisor(dir.path()).env("CONSOLE_RECORDING_DIR", inside));
    assert!(!daemon.wait().success());
    assert!(daemon.stderr().contains("set CONSOLE_RECORDING_DIR outside it"));

    let folder = dir.path().join("casts");
    let pod = Pod::start(&[("CONSOLE_RECORDING_DIR", folder.to_str().unwrap())]);
    pod.attach("staff-1", "");
    assert!(pod.recording().starts_with(&folder) && pod.recording().is_file());
}
