//! The workspace image, made from the host's static busybox.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::{command, run};

/// busybox with an empty `/workspace`, and a user with id 1000. Every runtime starts with it.
pub const WORKSPACE_IMAGE: &str = "localhost/outrigger-workspace:test";

const ARCHITECTURE: &str = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };
const BUSYBOX: &str = "/bin/busybox";

/// Writes the image into `dir` as an archive that both containerd and podman load.
pub(super) fn write_archive(dir: &Path) -> PathBuf {
    let parts = tempfile::tempdir_in(dir).unwrap();
    let part = |name: &str| parts.path().join(name);
    lay_out(&part("root"));
    run(command("tar").current_dir(part("root")).args(["-cf", "../layer.tar", "."]));
    let digest = run(command("sha256sum").arg(part("layer.tar")));
    let config = json!({
        "os": "linux", "architecture": ARCHITECTURE,
        "rootfs": {"type": "layers", "diff_ids": [format!("sha256:{}", &digest[..64])]},
        // A build on top of it fails unless each layer has an entry.
        "history": [{"created": "2000-01-01T00:00:00Z", "created_by": "busybox"}],
        "config": {
            "Env": ["PATH=/bin:/usr/bin"], "WorkingDir": "/workspace",
            "Cmd": ["sleep", "2147483647"],
        },
    });
    let manifest =
        json!([{"Config": "config.json", "RepoTags": [WORKSPACE_IMAGE], "Layers": ["layer.tar"]}]);
    fs::write(part("config.json"), config.to_string()).unwrap();
    fs::write(part("manifest.json"), manifest.to_string()).unwrap();
    let archive = dir.join("workspace.tar");
    let members = ["manifest.json", "config.json", "layer.tar"];
    run(command("tar").current_dir(parts.path()).arg("-cf").arg(&archive).args(members));
    archive
}

fn lay_out(root: &Path) {
    let modes = [("", 0o755), ("bin", 0o755), ("etc", 0o755), ("root", 0o700)];
    for (dir, mode) in modes.into_iter().chain([("tmp", 0o1777), ("workspace", 0o777)]) {
        fs::create_dir(root.join(dir)).unwrap();
        fs::set_permissions(root.join(dir), fs::Permissions::from_mode(mode)).unwrap();
    }
    for applet in run(command(BUSYBOX).arg("--list")).lines().filter(|name| *name != "busybox") {
        symlink("busybox", root.join("bin").join(applet)).unwrap();
    }
    fs::copy(BUSYBOX, root.join("bin/busybox")).unwrap();
    let users = "root:x:0:0::/root:/bin/sh\nagent:x:1000:1000::/workspace:/bin/sh\n";
    fs::write(root.join("etc/passwd"), users).unwrap();
    fs::write(root.join("etc/group"), "root:x:0:\nagent:x:1000:\n").unwrap();
}
