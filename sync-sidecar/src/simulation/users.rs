//! What people and programs do to a tree.

use super::memory::{Node, Tree, is_below};
use super::world::World;
use crate::entry::{Kind, SECOND, Time};
use crate::path::RelPath;

/// Few names, so that edits collide. `a.b` sorts between `a` and what is in it.
pub fn random_path(world: &World) -> RelPath {
    let names = (0..=world.below(3)).map(|_| ["a", "a.b", "c"][world.below(3)]);
    RelPath::new(names.collect::<Vec<_>>().join("/")).unwrap()
}

pub fn edit(world: &World, tree: usize) {
    let existing: Vec<_> = world.visible(tree).into_keys().collect();
    let path = match existing.len() {
        count if count > 0 && world.chance(60) => existing[world.below(count)].clone(),
        _ => random_path(world),
    };
    let (choice, other) = (world.below(12), random_path(world));
    world.with_tree(tree, |nodes, now| {
        world.note(format!("a user does {choice} to {path} in tree {tree} ({other}) at {now}"));
        match (choice, nodes.get_mut(&path)) {
            (0, Some(node)) if node.kind != Kind::Link => {
                (node.mode, node.ctime) = (node.mode ^ 0o111, now)
            }
            (1, Some(node)) => (node.mtime, node.ctime) = (now, now),
            (2, Some(_)) if !is_below(&other, &path) => {
                let moved: Vec<_> = nodes
                    .extract_if(.., |inner, _| *inner == path || is_below(inner, &path))
                    .collect();
                make_room(world, nodes, &other, now);
                for (old, node) in moved {
                    let new =
                        RelPath::new([other.bytes(), &old.bytes()[path.bytes().len()..]].concat());
                    // Only the name that is moved gets a new ctime.
                    let ctime = if old == path { now } else { node.ctime };
                    nodes.insert(new.unwrap(), Node { ctime, ..node });
                }
            }
            (3..6, _) => remove(world, nodes, &path),
            (6, _) => write(world, nodes, &path, Node::new(Kind::Dir, "", now)),
            (7, _) => {
                write(world, nodes, &path, Node::new(Kind::Link, &world.fresh_content(), now))
            }
            (8, old) => {
                // As with `cp -p`: an old time, or the very same.
                let mtime = old.map_or(now - 100 * SECOND, |old| old.mtime);
                write(
                    world,
                    nodes,
                    &path,
                    Node { mtime, ..Node::new(Kind::File, &world.fresh_content(), now) },
                );
            }
            _ => write(world, nodes, &path, Node::new(Kind::File, &world.fresh_content(), now)),
        }
    });
}

pub fn write(world: &World, nodes: &mut Tree, path: &RelPath, node: Node) {
    make_room(world, nodes, path, node.ctime);
    nodes.insert(path.clone(), node);
}

/// What a user removes or overwrites is owed to nobody any more.
pub fn remove(world: &World, nodes: &mut Tree, path: &RelPath) {
    let removed = nodes.extract_if(.., |inner, _| inner == path || is_below(inner, path));
    removed.for_each(|(_, node)| world.waive(&node.content));
}

fn make_room(world: &World, nodes: &mut Tree, path: &RelPath, now: Time) {
    remove(world, nodes, path);
    for dir in path.ancestors().rev().filter_map(RelPath::new) {
        if nodes.get(&dir).is_none_or(|node| node.kind != Kind::Dir) {
            write(world, nodes, &dir, Node::new(Kind::Dir, "", now));
        }
    }
}
