//! File access confined to a root, atomic writes, scanning and the size cap.
