//! As PID 1 of a locked-down container, under runc and under gVisor.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use outrigger_tests::containers::{Podman, Spec};
use outrigger_tests::{binary, fixture, wait_until};

#[test]
#[ignore = "needs make test-system"]
fn it_works_as_pid_1_with_only_a_workspace_volume() {
    for gvisor in [false, true] {
        let workspace = tempfile::tempdir().unwrap();
        fs::set_permissions(workspace.path(), Permissions::from_mode(0o777)).unwrap();
        let spec = Spec::workspace()
            .toolchain()
            .restricted()
            .mount(workspace.path(), "/workspace")
            .mount_read_only(binary("sandbox-supervisor"), "/sandbox-supervisor")
            .mount_read_only(fixture("sandbox_supervisor/inside.py"), "/inside.py")
            .env("SANDBOX_WORKSPACE_MAX_BYTES", "1M")
            .command(&["/sandbox-supervisor"]);
        let container = Podman::shared().run(&if gvisor { spec.gvisor() } else { spec });
        wait_until("readiness", || container.logs().contains(r#""message":"ready""#));
        assert!(container.logs().contains("set SANDBOX_RUNTIME_CACHE_ROOT to choose"));
        assert_eq!(container.exec(&["python3", "/inside.py"]), "passed\n", "gVisor: {gvisor}");
    }
}
