//! `xdbc verify`: tests every file of a database.

use std::io::{self, Write};

use crate::{Failure, Status, args, report};

pub fn verify(args: &args::Verify) -> Result<Status, Failure> {
    let location = args.location.as_ref().or(args.db.as_ref()).map_or("", String::as_str);
    let options = args.locks.iter().fold(xdb::Options::new(), |options, url| options.locks(url));
    let found = if args.repair { xdb::repair(location, options)? } else { xdb::verify(location, options)? };
    found.problems.iter().for_each(report::error);
    let verdict = if found.problems.is_empty() {
        "sound".to_owned()
    } else {
        format!("{} missing or damaged", found.problems.len())
    };
    let xdb::Verification { log_blocks, data_files, data_bytes, .. } = found;
    writeln!(io::stdout(), "log blocks: {log_blocks}, data files: {data_files} ({data_bytes} bytes): {verdict}")?;
    Ok(if found.problems.is_empty() { Status::Success } else { Status::Mistake })
}
