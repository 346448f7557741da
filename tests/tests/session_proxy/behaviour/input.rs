//! What a command is given: arguments, directory, environment, input and a terminal.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::{Case, cases};

cases![
    the_clients_text_stays_text,
    scripts_of_any_shape_run,
    no_input_is_an_empty_one,
    binary_input_arrives_whole,
    unread_input_holds_nothing_up,
    input_can_come_later,
    a_terminal_is_a_real_one,
];

fn the_clients_text_stays_text(case: &Case) {
    let odd = "-a b'\"; $(touch pwned) `touch pwned` \\n\\c %s * é\n\n";
    std::fs::create_dir(case.dir.join(odd)).unwrap();
    let script = r#"printf '%s|' "${PWD##*/}" "$ODD" "$EMPTY" "$@""#;
    let env = json!({ "ODD": odd, "EMPTY": "" });
    let result = case
        .proxy
        .run(json!({ "command": ["sh", "-c", script, "sh", odd, ""], "cwd": odd, "env": env }));
    assert_eq!(result["stdout"], format!("{odd}|{odd}||{odd}||"), "{result}");
    assert!(!case.dir.join("pwned").exists() && !case.dir.join(odd).join("pwned").exists());
}

fn scripts_of_any_shape_run(case: &Case) {
    assert_eq!(case.proxy.sh("cat <<E\nx\nE\necho ok"), "x\nok\n");
    let long = format!("wc -c <<'E'\n{}\nE\necho $#", "$x€".repeat(50_000));
    assert_eq!(case.proxy.sh(&long), "250001\n0\n");
}

fn no_input_is_an_empty_one(case: &Case) {
    // Not an empty pipe: tools such as ripgrep search a pipe in place of the directory.
    assert_eq!(case.proxy.sh("cat; [ -c /dev/stdin ] && echo device"), "device\n");
    assert_eq!(case.proxy.run(json!({ "command": "cat", "tty": true }))["exit"], 0);
}

fn binary_input_arrives_whole(case: &Case) {
    let bytes: Vec<u8> =
        (0..1 << 20).map(|index| if index % 64 == 0 { index / 64 } else { 48 } as u8).collect();
    let request =
        json!({ "command": "cat >received", "stdin_b64": BASE64_STANDARD.encode(&bytes) });
    assert_eq!(case.proxy.run(request)["exit"], 0);
    assert!(std::fs::read(case.dir.join("received")).unwrap() == bytes);
}

fn unread_input_holds_nothing_up(case: &Case) {
    let stdin = "x".repeat(1 << 20);
    assert_eq!(
        case.proxy.run(json!({ "command": "echo done", "stdin": stdin }))["stdout"],
        "done\n"
    );
    let mut events = case.proxy.events(json!({ "command": "echo up; sleep 120", "stdin": stdin }));
    events.wait_for("up");
    assert_eq!(case.proxy.delete(&events.id)["exit"], 143);
}

fn input_can_come_later(case: &Case) {
    let script = "read a; echo got $a; read b; echo got $b; cat";
    let mut events =
        case.proxy.events(json!({ "command": script, "stdin": "1\n", "keep_stdin_open": true }));
    events.wait_for("got 1\n");
    assert_eq!(case.proxy.feed(&events.id, "", "2\n").status(), 200);
    events.wait_for("got 2\n");
    assert_eq!(case.proxy.feed(&events.id, "?eof=true", "rest").status(), 200);
    assert_eq!(case.proxy.feed(&events.id, "", "late").status(), 409);
    let (rest, last) = events.finish();
    assert_eq!((rest.as_str(), &last["exit"]), ("rest", &json!(0)));
}

fn a_terminal_is_a_real_one(case: &Case) {
    let script = "[ -t 0 ] && [ -t 2 ] && stty size >/dev/tty; read a; echo got $a >&2; exec cat";
    let mut events =
        case.proxy.events(json!({ "command": script, "tty": true, "keep_stdin_open": true }));
    events.wait_for("24 80\r\n");
    case.proxy.feed(&events.id, "", "x\n");
    events.wait_for("got x\r\n");
    case.proxy.feed(&events.id, "", "y\n");
    events.wait_for("y\r\ny\r\n");
    case.proxy.feed(&events.id, "", "\x03");
    assert_eq!(events.finish().1["exit"], 130);
}
