//! Sizes as people write them, and how much memory this process can have.

use std::fs;
use std::path::Path;

/// Reads `4096`, `512MB` or `1.5GiB`. `KB`, `MB`, … are powers of 1000; `KiB` and plain `K` are powers of 1024.
pub fn parse_size(text: &str) -> Result<usize, &'static str> {
    const EXPECTED: &str = "expected a size such as 512MB or 4GiB";
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let unit = unit.trim().to_ascii_lowercase();
    let factor = match unit.as_bytes() {
        [] | [b'b'] => 1.0,
        [prefix, suffix @ ..] => {
            let power = b"kmgt".iter().position(|known| known == prefix).ok_or(EXPECTED)? as i32 + 1;
            match suffix {
                b"b" => 1000f64.powi(power),
                b"" | b"ib" => 1024f64.powi(power),
                _ => return Err(EXPECTED),
            }
        }
    };
    let bytes = number.parse::<f64>().map_err(|_| EXPECTED)? * factor;
    if bytes < 1.0 { Err(EXPECTED) } else { Ok(bytes as usize) }
}

/// A size, or nothing at all.
pub fn parse_budget(text: &str) -> Result<usize, &'static str> {
    if text.trim_end_matches(char::is_alphabetic) == "0" { Ok(0) } else { parse_size(text) }
}

/// 80% of the machine's memory or of the tightest control group's, where the system tells.
pub fn default_limit() -> Option<usize> {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    groups.lines().filter_map(group_limit).chain(machine_memory()).min().map(|bytes| bytes / 5 * 4)
}

fn machine_memory() -> Option<usize> {
    let info = fs::read_to_string("/proc/meminfo").ok()?;
    let total = info.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    Some(total.trim().strip_suffix(" kB")?.parse::<usize>().ok()? * 1024)
}

/// The least limit of the group on a line of `/proc/self/cgroup`, and of the groups above it.
fn group_limit(line: &str) -> Option<usize> {
    let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
    let (root, file) = match controllers {
        "" => ("/sys/fs/cgroup", "memory.max"),
        "memory" => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
        _ => return None,
    };
    let limit = |group: &Path| fs::read_to_string(Path::new(root).join(group).join(file)).ok()?.trim().parse().ok();
    Path::new(group.trim_start_matches('/')).ancestors().filter_map(limit).min()
}
