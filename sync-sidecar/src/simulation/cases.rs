//! The rules, one by one, on the simulation's clock.

use std::sync::Arc;

use super::memory::Node;
use super::users;
use super::world::{FILESPACE, Hazards, World};
use crate::engine::Request;
use crate::entry::{Kind, SECOND, Time};
use crate::path::RelPath;
use crate::side::Direction;
use crate::summary::Summary;

const LATER: Time = 5000 * SECOND;

/// Both pods and the filespace agree on `f` and `other`.
fn synced() -> Arc<World> {
    let world = World::new(0, Hazards::default());
    for path in ["f", "other"] {
        write(&world, 0, path, "base", None);
    }
    sync(&world, 0, Direction::Both);
    sync(&world, 1, Direction::Both);
    world
}

fn path(text: &str) -> RelPath {
    RelPath::new(text).unwrap()
}

fn write(world: &World, tree: usize, name: &str, content: &str, mtime: Option<Time>) {
    world.tick();
    world.with_tree(tree, |nodes, now| {
        let node = Node { mtime: mtime.unwrap_or(now), ..Node::new(Kind::File, content, now) };
        users::write(world, nodes, &path(name), node);
    });
}

fn remove(world: &World, tree: usize, name: &str) {
    world.with_tree(tree, |nodes, _| users::remove(world, nodes, &path(name)));
}

fn sync(world: &World, pod: usize, direction: Direction) -> Summary {
    world.tick();
    world.pass(pod, &Request { direction, ..Request::default() }).unwrap()
}

/// Syncs pod 0, and checks what `f` then is on both sides, and what was kept.
#[track_caller]
fn assert_outcome(world: &World, content: Option<&str>, kept: &[&str]) {
    assert!(sync(world, 0, Direction::Both).complete);
    assert_eq!(world.visible(0), world.visible(FILESPACE));
    assert_eq!(world.visible(0).get(&path("f")).map(|file| &*file.0), content);
    assert_eq!(world.conflicts(), kept);
}

#[test]
fn a_one_sided_edit_wins_whatever_its_time() {
    for tree in [0, FILESPACE] {
        let world = synced();
        write(&world, tree, "f", "edit", Some(1));
        assert_outcome(&world, Some("edit"), &[]);
    }
}

#[test]
fn the_later_edit_wins_and_a_tie_goes_to_the_filespace() {
    for (lead, winner, loser) in
        [(1, "ours", "theirs"), (0, "theirs", "ours"), (-1, "theirs", "ours")]
    {
        let world = synced();
        write(&world, 0, "f", "ours", Some(LATER + lead));
        write(&world, FILESPACE, "f", "theirs", Some(LATER));
        assert_outcome(&world, Some(winner), &[loser]);
    }
}

#[test]
fn an_edit_beats_a_deletion_of_unknown_time() {
    for (editor, deleter) in [(0, FILESPACE), (FILESPACE, 0)] {
        let world = synced();
        write(&world, editor, "f", "edit", Some(1));
        remove(&world, deleter, "f");
        assert_outcome(&world, Some("edit"), &[]);
    }
}

#[test]
fn a_deletion_wins_once_the_file_was_seen_after_the_edit() {
    let world = synced();
    write(&world, FILESPACE, "f", "edit", None);
    sync(&world, 0, Direction::Push);
    remove(&world, 0, "f");
    assert_outcome(&world, None, &["edit"]);
}

#[test]
fn another_pod_s_later_deletion_wins_through_the_log() {
    let world = synced();
    write(&world, 0, "f", "edit", None);
    sync(&world, 1, Direction::Both);
    remove(&world, 1, "f");
    sync(&world, 1, Direction::Both);
    assert_outcome(&world, None, &["edit"]);
}

#[test]
fn an_edit_from_a_snapshot_undoes_neither_a_newer_edit_nor_its_own_deletion() {
    for newer in [Some("newer"), None] {
        let world = synced();
        write(&world, 0, "f", "edit", None);
        let snapshot = world.snapshot(0);
        sync(&world, 0, Direction::Both);
        newer.map_or_else(|| remove(&world, 0, "f"), |newer| write(&world, 0, "f", newer, None));
        sync(&world, 0, Direction::Both);
        world.restore(&snapshot);
        // Copying files back gives them a new ctime.
        world.with_tree(0, |nodes, now| nodes.values_mut().for_each(|node| node.ctime = now));
        assert_outcome(&world, newer, &["edit"]);
    }
}

#[test]
fn a_new_mode_on_one_side_and_new_content_on_the_other_both_arrive() {
    let world = synced();
    world.with_tree(0, |nodes, _| nodes.get_mut(&path("f")).unwrap().mode = 0o755);
    write(&world, FILESPACE, "f", "edit", None);
    assert_outcome(&world, Some("edit"), &[]);
    assert_eq!(world.visible(FILESPACE)[&path("f")].2, 0o755);
}

#[test]
fn a_directory_with_new_work_in_it_beats_a_later_file() {
    let world = synced();
    write(&world, 0, "f/inner", "work", None);
    write(&world, FILESPACE, "f", "file", Some(LATER));
    assert_outcome(&world, Some(""), &["file"]);
}

#[test]
fn a_push_saves_an_edit_that_lost_without_touching_it() {
    let world = synced();
    write(&world, 0, "f", "ours", None);
    write(&world, FILESPACE, "f", "theirs", None);
    assert!(sync(&world, 0, Direction::Push).complete);
    assert_eq!(
        (&*world.visible(0)[&path("f")].0, world.conflicts()),
        ("ours", vec!["ours".into()])
    );
    assert_outcome(&world, Some("theirs"), &["ours"]);
}

#[test]
fn a_moved_file_is_durable_at_every_moment() {
    let moves: [&[_]; 3] = [&[("f", "g")], &[("f", "f/inner")], &[("f", "other"), ("other", "f")]];
    for (moves, operations) in moves.into_iter().flat_map(|moves| (0..80).map(move |n| (moves, n)))
    {
        let world = synced();
        for name in ["f", "other"] {
            write(&world, 0, name, &world.fresh_content(), None);
        }
        sync(&world, 0, Direction::Both);
        world.with_tree(0, |nodes, _| {
            let moved: Vec<_> = moves.iter().map(|(old, _)| nodes.remove(&path(old))).collect();
            for (node, (_, new)) in moved.into_iter().flatten().zip(moves) {
                users::write(&world, nodes, &path(new), node);
            }
        });
        world.crash_after(operations);
        sync(&world, 0, Direction::Both);
        world.assert_nothing_lost();
    }
}

#[test]
fn a_file_that_is_moved_back_after_a_crash_is_not_deleted() {
    for operations in 0.. {
        let world = synced();
        let original = world.with_tree(0, |nodes, _| nodes.remove(&path("f")).unwrap());
        world.crash_after(operations);
        sync(&world, 0, Direction::Both);
        world.with_tree(0, |nodes, _| nodes.insert(path("f"), original));
        assert_outcome(&world, Some("base"), &[]);
        if world.crashes() == 0 {
            assert!(operations > 10);
            break;
        }
    }
}

#[test]
fn a_slow_pass_does_not_carry_the_start_of_a_wipe() {
    let background = Request { background: true, ..Request::default() };
    for tree in [0, FILESPACE] {
        let world = synced();
        // Work enough to keep the pass going for seconds.
        (0..40).for_each(|n| write(&world, FILESPACE - tree, &format!("new{n}"), "new", None));
        world.with_tree(tree, |nodes, _| nodes.remove(&path("f")));
        let (began, is_kept) =
            (world.now(), || world.visible(FILESPACE - tree).contains_key(&path("f")));
        world.pass(0, &background);
        assert!(world.now() - began > SECOND && is_kept());
        world.pass(0, &background);
        assert!(is_kept());
        (0..13).for_each(|_| world.tick());
        world.pass(0, &background);
        assert!(!is_kept());
    }
}
