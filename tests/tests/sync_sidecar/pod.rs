//! Beside the real supervisor, and on the file systems that pods have.

use std::fs;

use outrigger_tests::containers::{Podman, Spec};
use outrigger_tests::{Daemon, binary, command, http, run, wait_until};
use serde_json::json;

use crate::rig::{ON_REQUEST, Rig};

#[test]
fn the_supervisor_pulls_at_start_pushes_after_a_call_and_pushes_before_it_idles_out() {
    let rig = Rig::directory();
    let sidecar = rig.start(ON_REQUEST);
    rig.put_remote("input", "data");
    let scratch = rig.dir.path();
    let mut supervisor = command(binary("sandbox-supervisor"));
    supervisor
        .envs([("LISTEN_ADDR", "127.0.0.1:0"), ("SYNC_URL", &sidecar.url)])
        .env("SANDBOX_WORKSPACE_ROOT", &rig.workspace)
        .env("SANDBOX_RUNTIME_CACHE_ROOT", scratch.join("cache"))
        .env("EXIT_CODE_FILE", scratch.join("exit_code"));

    let mut first = Daemon::start(&mut supervisor);
    let url = first.ready("api");
    assert_eq!(rig.read("input").unwrap(), "data");
    let call = http().post(format!("{url}/exec")).header("accept", "application/json");
    call.json(&json!({ "command": "cp input output" })).send().unwrap().text().unwrap();
    wait_until("the push", || rig.read_remote("output").is_some_and(|text| text == "data"));
    assert!(first.stop().success());

    // The file counts only if it was written after the first pull and before the idle exit began.
    supervisor.env("IDLE_TIMEOUT_SECONDS", "1");
    let late = (0..20).map(|attempt| format!("late-{attempt}")).find(|name| {
        let mut idling = Daemon::start(&mut supervisor);
        let readyz = format!("http://{}/readyz", idling.addr("api"));
        let is_ready = || http().get(&readyz).send().is_ok_and(|reply| reply.status() == 200);
        wait_until("readiness", || is_ready() || idling.exited().is_some());
        fs::write(rig.workspace.join(name), "").unwrap();
        let in_time = is_ready();
        assert_eq!(idling.wait().code(), Some(42));
        fs::remove_file(scratch.join("exit_code")).unwrap();
        in_time
    });
    assert!(rig.read_remote(&late.unwrap()).is_some());
}

#[test]
#[ignore = "needs make test-system"]
fn under_gvisor_writes_from_outside_are_found_without_events() {
    let rig = Rig::directory();
    rig.sh("echo old | tee edited doomed; mkdir many; (cd many; seq 50 | xargs touch); chmod -R a+rwX . ../filespace");
    let spec = Spec::workspace()
        .gvisor()
        .restricted()
        .mount(&rig.workspace, "/workspace")
        .mount(rig.filespace(), "/filespace")
        .mount_read_only(binary("sync-sidecar"), "/sync-sidecar")
        .env("POLL_INTERVAL", "100ms")
        .command(&["/sync-sidecar"]);
    let container = Podman::shared().run(&spec);
    wait_until("the first push", || rig.remote_files().len() == 52);
    rig.sh("echo new > edited; rm -r doomed many; mkdir d; ln -s ../edited d/link");
    rig.put_remote("theirs", "");
    wait_until("the changes", || {
        rig.read_remote("d/link").is_some_and(|text| text == "new\n")
            && rig.read_remote("doomed").is_none()
            && rig.read("theirs").is_some()
    });
    container.exec(&["/sync-sidecar", "once"]);
    assert_eq!(rig.remote_files(), ["d/link", "edited", "theirs"]);
}

#[test]
#[ignore = "needs make test-system"]
fn a_full_workspace_still_pushes_and_a_volume_inside_it_is_left_alone() {
    let rig = Rig::directory();
    let script = r#"
        mount -t tmpfs -o size=256k none "$WORKSPACE_DIR"; cd "$WORKSPACE_DIR"
        mkdir volume; mount -t tmpfs none volume; echo | tee volume/f old
        "$0" once
        seq 200 | xargs touch; cat /dev/zero > filler || true
        "$0" once; cmp filler "$FILESPACE_URL/filler"
        head -c 1M /dev/zero > "$FILESPACE_URL/old"
        "$0" once || wc -c < old"#;
    let mut private = command("unshare");
    private.args(["--mount", "sh", "-ec", script]).arg(binary("sync-sidecar"));
    let output = run(rig.configure(&mut private));
    assert!(output.contains("another file system") && output.contains("No space left"), "{output}");
    assert!(output.ends_with("}\n1\n") && rig.read_remote("volume/f").is_none(), "{output}");
}
