//! In a locked-down container with no bash, under runc and under gVisor.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use outrigger_tests::containers::{Podman, Spec};
use outrigger_tests::{binary, run, wait_until};

use crate::pod::{AGENT, REASON, console};

const SCRIPT: &str = r"printf 'tty; id -u; exit 6\n' | /supervisor console attach localhost:8080";

#[test]
#[ignore = "needs make test-system"]
fn the_console_opens_as_uid_1000_on_a_read_only_root() {
    let keys = tempfile::tempdir().unwrap();
    let public_key = run(&mut console(keys.path(), &["keygen"]));
    let arguments = ["token", "--staff", "staff-1", "--agent", AGENT, "--reason", REASON];
    let token = format!("CONSOLE_TOKEN={}", run(&mut console(keys.path(), &arguments)));
    for gvisor in [false, true] {
        let workspace = tempfile::tempdir().unwrap();
        fs::set_permissions(workspace.path(), Permissions::from_mode(0o777)).unwrap();
        let spec = Spec::workspace()
            .restricted()
            .mount(workspace.path(), "/workspace")
            .mount_read_only(binary("sandbox-supervisor"), "/supervisor")
            .env("CONSOLE_PUBLIC_KEY", &public_key)
            .env("AGENT_ID", AGENT)
            .command(&["/supervisor"]);
        let container = Podman::shared().run(&if gvisor { spec.gvisor() } else { spec });
        wait_until("readiness", || container.logs().contains(r#""message":"ready""#));
        let script = format!("{SCRIPT} 2>&1; echo code $?");
        let shown = container.exec(&["env", &token, "sh", "-c", &script]);
        let expected = ["/dev/pts/", "1000\r\n", "code 6"];
        assert!(expected.iter().all(|text| shown.contains(text)), "gVisor: {gvisor}: {shown}");
    }
}
