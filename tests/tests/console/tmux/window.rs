//! A tmux server of the test's own, with `console attach` in its one window.

use std::fs;
use std::path::PathBuf;

use outrigger_tests::{binary, command, run, wait_for, wait_until};

use crate::pod::Pod;

/// Notes the terminal's settings before and after, and stays, so that the screen can be read.
const SCRIPT: &str = r#"
echo local-screen; stty -g >before
sh -c 'echo $$ >pid; exec "$@"' sh "$@"
code=$?; stty -g >after; echo "attach ended with $code"; exec sleep 600
"#;

pub struct Window {
    dir: PathBuf,
}

impl Window {
    pub fn attach(pod: &Pod, staff: &str, arguments: &[&str]) -> Self {
        let window = Self { dir: pod.path(staff) };
        fs::create_dir(&window.dir).unwrap();
        let mut tmux = window.command();
        tmux.args(["new-session", "-d", "-x", "100", "-y", "30", "sh", "-c", SCRIPT, "sh"]);
        tmux.arg(binary("sandbox-supervisor")).args(["console", "attach"]).args(arguments);
        run(tmux.env("CONSOLE_TOKEN", pod.token(staff, "1h")));
        window.wait_for_text("Ctrl-] detaches");
        window
    }

    pub fn tmux(&self, arguments: &[&str]) -> String {
        run(self.command().args(arguments))
    }

    pub fn keys(&self, keys: &[&str]) {
        self.tmux(&[&["send-keys"], keys].concat());
    }

    pub fn screen(&self) -> String {
        self.tmux(&["capture-pane", "-p", "-J"])
    }

    /// The value of a tmux format.
    pub fn show(&self, format: &str) -> String {
        self.tmux(&["display-message", "-p", format]).trim().to_owned()
    }

    #[track_caller]
    pub fn wait_for_text(&self, text: &str) {
        wait_until(&format!("{text:?} on the screen"), || self.screen().contains(text));
    }

    pub fn pid(&self) -> i32 {
        wait_for("a pid", || fs::read_to_string(self.dir.join("pid")).ok()?.trim().parse().ok())
    }

    /// Waits for the client's exit, after which the terminal must be as it was.
    #[track_caller]
    pub fn assert_restored(&self, code: u8) {
        self.wait_for_text(&format!("attach ended with {code}\n"));
        let settings = |file| fs::read_to_string(self.dir.join(file)).unwrap();
        assert_eq!(settings("before"), settings("after"));
        let modes =
            "#{alternate_on}#{mouse_any_flag}#{keypad_cursor_flag}#{keypad_flag}#{cursor_flag}";
        assert_eq!(self.show(modes), "00001");
        assert!(self.tmux(&["capture-pane", "-p", "-S", "-"]).contains("local-screen"));
    }

    fn command(&self) -> std::process::Command {
        let mut tmux = command("tmux");
        tmux.current_dir(&self.dir).args(["-f", "/dev/null", "-S"]).arg(self.dir.join("socket"));
        tmux
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self.command().args(["capture-pane", "-p"]).status();
        }
        let _ = self.command().arg("kill-server").status();
    }
}
