//! Typing, watching and coming back.

use std::fs;

use outrigger_tests::wait_until;
use serde_json::json;

use crate::pod::Pod;

#[test]
fn one_types_the_others_watch_and_the_seat_passes_on() {
    let pod = Pod::start(&[]);
    assert_eq!(pod.try_attach("staff-1", "watch=true").unwrap_err().0, 409);
    let mut first = pod.attach("staff-1", "columns=100&rows=30");
    let mut watcher = pod.attach("staff-2", "watch=true&columns=10&rows=10");
    let mut next = pod.attach("staff-3", "columns=120&rows=40");
    let seat = |typing, who| json!({ "type": "seat", "typing": typing, "staff_id": who });
    assert_eq!(first.notice("seat"), seat(true, "staff-1"));
    assert_eq!(watcher.notice("seat"), seat(false, "staff-1"));
    assert_eq!(next.notice("seat"), seat(false, "staff-1"));

    let mut idler = pod.attach("staff-4", "");
    idler.press("touch typed\r");
    idler.leave();
    assert!(first.run("stty size").contains("30 100"));
    watcher.wait_for_text("30 100");
    assert!(!pod.path("workspace/typed").exists());

    first.leave();
    assert_eq!(next.notice("seat"), seat(true, "staff-3"));
    assert_eq!(watcher.notice("seat"), seat(false, "staff-3"));
    next.press("stty size\r");
    next.wait_for_text("40 120");
}

#[test]
fn a_client_that_comes_back_gets_exactly_what_it_missed() {
    let pod = Pod::start(&[]);
    let mut before = pod.attach("staff-1", "");
    before.run("kept=41; mkfifo go");
    before.press("echo set-$((1+1)); cat go; seq 5000; touch done\r");
    before.wait_for_text("set-2");
    let (resume, seen) = (before.resume(), before.output.clone());
    drop(before);
    assert_eq!(pod.record("console_disconnect")["cause"], "dropped");
    fs::write(pod.path("workspace/go"), "").unwrap();
    wait_until("the command", || pod.path("workspace/done").exists());

    let mut after = pod.attach("staff-1", &resume);
    assert_eq!(after.number("", "$kept"), 41);
    let mut everything = pod.attach("staff-2", "watch=true");
    after.press("exit\r");
    after.notice("end");
    everything.notice("end");
    assert!(after.text().contains("\r\n4999\r\n5000\r\n"));
    assert_eq!([seen, after.output].concat(), everything.output);
    assert_eq!(pod.try_attach("staff-1", &resume).unwrap_err().0, 410);
}

#[test]
fn only_its_owner_can_replace_a_connection() {
    let pod = Pod::start(&[]);
    let mut old = pod.attach("staff-1", "");
    let mut other = pod.attach("staff-2", &old.resume());
    assert_eq!(other.notice("seat")["typing"], false);
    let mut new = pod.attach("staff-1", &old.resume());
    assert_eq!(new.notice("seat")["typing"], true);
    assert_eq!(old.notice("end")["cause"], "replaced");
    let beyond = format!("terminal={}&offset=99999999", new.hello["terminal"].as_str().unwrap());
    assert_eq!(pod.try_attach("staff-1", &beyond).unwrap_err().0, 400);
}

#[test]
fn pings_free_the_seat_of_a_dead_client() {
    let pod = Pod::start(&[("CONSOLE_PING_SECONDS", "1")]);
    let _silent = pod.attach("staff-1", "");
    let gone = pod.record("console_disconnect");
    assert_eq!((&gone["staff_id"], &gone["cause"]), (&json!("staff-1"), &json!("unresponsive")));
    let mut next = pod.attach("staff-2", "");
    assert_eq!(next.notice("seat")["typing"], true);
    // One that answers keeps the seat through a longer silence.
    next.run("sleep 4");
}

#[test]
fn the_seventeenth_client_is_refused() {
    let pod = Pod::start(&[("CONSOLE_PING_SECONDS", "1h")]);
    let mut clients: Vec<_> = (0..16).map(|_| pod.attach("staff-1", "")).collect();
    assert!(pod.get("/metrics").contains("outrigger_console_connections 16\n"));
    assert_eq!(pod.try_attach("staff-1", "").unwrap_err().0, 429);
    clients.pop().unwrap().leave();
    pod.record("console_disconnect");
    pod.attach("staff-1", "");
}
