//! The stored revisions.
//!
//! Each revision's JSON and events are in a compressed *block* of the table `cdr_blocks`, which is
//! found by feed position. Its search keys are a narrow row of `cdr_rows`, which queries read
//! through the view `cdr_keys`. Both tables are partitioned by week.
//!
//! A query never names all the partitions, since it would lock each of them. It takes the weeks
//! that it needs from the [`Layout`], or from the `directory` if it looks for BCIDs.
//!
//! Earlier releases stored each revision as one *wide* row of the table `cdrs`. Until [`crate::conversion`]
//! has copied those rows, the layout directs queries for them to that table.

pub mod block;
pub(crate) mod directory;
pub(crate) mod layout;
pub(crate) mod read;
pub(crate) mod weeks;
pub(crate) mod write;

pub(crate) use self::layout::{Layout, Source, Week, read_consistently};
