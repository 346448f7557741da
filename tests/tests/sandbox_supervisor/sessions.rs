//! `python_exec` with a session.

use base64::prelude::*;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use outrigger_tests::procfs::alive;
use outrigger_tests::{tool, wait_until};
use serde_json::{Value, json};

use crate::fresh_python::ESCAPE;
use crate::sandbox::{Sandbox, printed_pid, text};

fn cell(sandbox: &Sandbox, code: &str) -> Value {
    sandbox.tool("python_exec", json!({ "code": code, "session": "main" }))
}

#[test]
fn variables_persist_and_the_last_expression_is_returned() {
    let sandbox = Sandbox::start(&[]);
    std::fs::write(sandbox.path("json.py"), "raise SystemExit('not the real one')").unwrap();
    let first = cell(&sandbox, "import os\nx = 20\nprint('a'); os.system('echo b'); x + 1");
    assert_eq!((text(&first, "stdout"), text(&first, "value")), ("a\nb\n", "21"));
    assert_eq!(first["new_session"], true);
    let second = cell(&sandbox, "str(x * 2)");
    assert_eq!((text(&second, "value"), &second["new_session"]), ("'40'", &json!(false)));
    assert_eq!(cell(&sandbox, "y = 1")["value"], Value::Null);
    let other = sandbox.tool("python_exec", json!({ "code": "x", "session": "other" }));
    assert!(text(&other, "stderr").contains("NameError"));
}

#[test]
fn errors_and_exits_keep_the_state() {
    let sandbox = Sandbox::start(&[]);
    cell(&sandbox, "x = 1\ndef fail():\n    raise ValueError('boom')");
    let failed = cell(&sandbox, "fail()");
    let files = text(&failed, "stderr").lines().filter(|line| line.contains("File"));
    let expected =
        [r#"  File "<call 2>", line 1, in <module>"#, r#"  File "<call 1>", line 3, in fail"#];
    assert_eq!(files.collect::<Vec<_>>(), expected);
    assert!(text(&failed, "stderr").contains("    raise ValueError('boom')\n"));
    assert_eq!((&failed["exit_code"], &failed["is_error"]), (&json!(1), &json!(true)));
    assert!(text(&cell(&sandbox, "x = ("), "stderr").contains("SyntaxError"));
    assert_eq!(cell(&sandbox, "raise SystemExit(4)")["exit_code"], 4);
    assert_eq!(cell(&sandbox, "import os; os.fork() and os.wait()[1]")["value"], "0");
    assert_eq!(cell(&sandbox, "x")["value"], "1");
}

#[test]
fn every_quick_call_and_a_hard_exit_get_their_own_answer() {
    let sandbox = Sandbox::start(&[]);
    for n in 0..500 {
        assert_eq!(cell(&sandbox, &format!("print({n}, end='')"))["stdout"], n.to_string());
    }
    let exit = cell(&sandbox, "import os; print('bye'); os._exit(1)");
    assert_eq!(
        json!([exit["stdout"], exit["exit_code"], exit["state_lost"]]),
        json!(["bye\n", 1, true])
    );
    assert_eq!(cell(&sandbox, "1")["new_session"], true);
}

#[test]
fn a_timeout_interrupts_keeps_the_state_and_ends_only_what_that_call_started() {
    let sandbox = Sandbox::start(&[]);
    let earlier = printed_pid(&cell(&sandbox, &format!("x = 7\n{ESCAPE}")));
    for hang in ["import time; time.sleep(300)", "import os; os.system('sleep 300')"] {
        let arguments = json!({ "code": format!("{ESCAPE}\n{hang}"), "session": "main" });
        let result = sandbox.time_out("python_exec", arguments);
        assert_eq!(result["state_lost"], false, "{result}");
        assert!(!alive(printed_pid(&result)));
    }
    assert!(alive(earlier));
    assert_eq!(cell(&sandbox, "x")["value"], "7");
}

#[test]
fn cancelling_interrupts_and_keeps_the_state() {
    let sandbox = Sandbox::start(&[]);
    let code = "import os\nx = 7\nprint(os.getpid(), file=open('pid', 'w'))\nwhile True: pass";
    let arguments = json!({ "code": code, "session": "main", "timeout_seconds": 120 });
    sandbox.cancel_when("pid", "python_exec", arguments);
    assert_eq!(cell(&sandbox, "x")["value"], "7");
}

#[test]
fn code_that_cannot_be_interrupted_loses_the_state_and_says_so() {
    let sandbox = Sandbox::start(&[]);
    cell(&sandbox, "x = 1");
    let code =
        "import signal, time; signal.signal(2, signal.SIG_IGN); print('deaf'); time.sleep(300)";
    let result = sandbox.time_out("python_exec", json!({ "code": code, "session": "main" }));
    assert_eq!((text(&result, "stdout"), &result["state_lost"]), ("deaf\n", &json!(true)));
    assert!(text(&result["blocks"][0], "text").contains("variables are gone"));
    assert!(text(&cell(&sandbox, "x"), "stderr").contains("NameError"));
}

#[test]
fn a_death_between_calls_is_reported_by_the_next() {
    let sandbox = Sandbox::start(&[]);
    let pid = printed_pid(&cell(&sandbox, "import os; print(os.getpid())"));
    kill(Pid::from_raw(pid as i32), Signal::SIGKILL).unwrap();
    wait_until("its end", || !alive(pid));
    let next = cell(&sandbox, "1 + 1");
    assert_eq!((&next["value"], &next["state_lost"]), (&json!("2"), &json!(true)));
}

#[test]
fn sessions_are_limited_and_can_be_reset() {
    let sandbox = Sandbox::start(&[("MAX_PYTHON_SESSIONS", "1")]);
    let pid = printed_pid(&cell(&sandbox, "import os; print(os.getpid())"));
    let second = || sandbox.tool("python_exec", json!({ "code": "2", "session": "second" }));
    assert!(text(&second(), "error").contains(r#"["main"]"#));

    let reset = |code| {
        sandbox.tool("python_exec", json!({ "code": code, "session": "main", "reset": true }))
    };
    let result = reset("'os' in dir()");
    assert_eq!((&result["value"], &result["state_lost"]), (&json!("False"), &json!(false)));
    assert!(!alive(pid));
    assert_eq!(reset("")["is_error"], false);
    assert_eq!(second()["value"], "2");
}

#[test]
fn figures_come_back_as_images() {
    let sandbox = Sandbox::start(&[("PYTHON", tool("plots", "python").to_str().unwrap())]);
    let figures = |code: &str| {
        let arguments = json!({ "code": code, "session": "main", "timeout_seconds": 120 });
        let result = sandbox.tool("python_exec", arguments);
        assert_eq!(result["exit_code"], 0, "{result}");
        let images = result["blocks"].as_array().unwrap().iter().skip(1).inspect(|image| {
            assert_eq!(image["mimeType"], "image/png");
            assert!(BASE64_STANDARD.decode(text(image, "data")).unwrap().starts_with(b"\x89PNG"));
        });
        images.count()
    };
    assert_eq!(figures("import matplotlib.pyplot as plt\nplt.plot([1, 2])"), 1);
    assert_eq!(figures("1"), 0);
    assert_eq!(figures("for n in 1, 2:\n plt.bar([1], [n]); plt.show(); plt.close()"), 2);
    assert_eq!(figures("figure, _ = plt.subplots(); figure"), 1);
    assert_eq!(figures("figure"), 1);
    assert_eq!(figures("from matplotlib.figure import Figure\nf = Figure(); f.subplots(); f"), 1);
}
