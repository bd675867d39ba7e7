//! Where the sidecar keeps its data, and how much of it.
//!
//! A StatefulSet's claim templates cannot be changed, so it shares Redis's claim. Without one it gets an `emptyDir`,
//! which counts against the pod's limit for ephemeral storage.

use super::directives::Directives;
use super::error::Unsuitable;
use super::options::InjectOptions;
use super::workload::{Workload, mount_path};
use super::yaml::Yaml;
use crate::config::{human_bytes, parse_size};

const MIB: u64 = 1 << 20;
const DEFAULT_BACKLOG: u64 = 1024 * MIB;
/// The sidecar may hold three snapshots: the one in service, one that arrives, and one that a slow replica still reads.
const SIDECAR_SNAPSHOTS: u64 = 3;
/// Redis's last file, and the one that it is writing.
const REDIS_SNAPSHOTS: u64 = 2;
/// No sum of sizes below this overflows.
const MAX_SIZE: u64 = 1 << 56;

pub struct SidecarStorage<'a> {
    pub backlog: u64,
    pub place: DataPlace<'a>,
    /// Whether Redis's own data outlives its pod.
    pub is_persistent: bool,
    pub notes: Vec<String>,
}

pub enum DataPlace<'a> {
    /// Redis's claim, given by Redis's mount of it.
    Claim(&'a Yaml),
    Ephemeral {
        bytes: u64,
        /// Whether any container limits its ephemeral storage. A pod's limit is the sum of its containers', so if none
        /// has one, a limit on the sidecar would become the whole pod's.
        is_limited: bool,
    },
}

impl<'a> SidecarStorage<'a> {
    pub fn plan(workload: Workload<'a>, directives: &Directives, options: &InjectOptions) -> Result<Self, Unsuitable> {
        let max_memory =
            directives.value("maxmemory").and_then(parse_size).filter(|bytes| (1..MAX_SIZE).contains(bytes));
        let memory_limit = quantity(workload.redis["resources"]["limits"]["memory"].text());
        let snapshot = options.snapshot_size.or(max_memory).or(memory_limit);
        let claim = own_claim(workload, directives);
        let Some((mount, size)) = claim.filter(|_| !options.no_claim) else {
            return Self::ephemeral(workload, snapshot, claim.is_some(), options);
        };
        let name = mount["name"].text().to_owned();
        let by_size = size.map(|size| (size / 8 / MIB * MIB).clamp(MIB, DEFAULT_BACKLOG));
        let backlog = options.backlog_size.or(by_size).ok_or_else(|| Unsuitable::ClaimSize(name.clone()))?;
        let mut notes =
            vec![format!("it keeps a backlog of {}, in psync-proxy/ on the claim {name}", human_bytes(backlog))];
        if let Some(size) = size {
            let copies = SIDECAR_SNAPSHOTS + REDIS_SNAPSHOTS;
            let need = match options.snapshot_size {
                Some(snapshot) => on_disk(backlog) + copies * snapshot,
                None => 2 * on_disk(backlog),
            };
            if need > size {
                return Err(Unsuitable::ClaimTooSmall { name, size: human_bytes(size), need: human_bytes(need) });
            }
            let fits = (size - on_disk(backlog)) / copies;
            if snapshot.is_none_or(|snapshot| snapshot > fits) {
                notes.push(format!(
                    "warning: Redis's own saves have room only while an RDB stays below {}; enlarge the claim before \
                     that, or give --no-claim",
                    human_bytes(fits)
                ));
            }
        }
        Ok(Self { backlog, place: DataPlace::Claim(mount), is_persistent: true, notes })
    }

    fn ephemeral(
        workload: Workload,
        snapshot: Option<u64>,
        is_persistent: bool,
        options: &InjectOptions,
    ) -> Result<Self, Unsuitable> {
        let is_limited = workload.all_containers().any(|it| !it["resources"]["limits"]["ephemeral-storage"].is_null());
        if is_limited && snapshot.is_none() {
            return Err(Unsuitable::SnapshotSize);
        }
        let backlog = options.backlog_size.unwrap_or(DEFAULT_BACKLOG);
        let bytes = (on_disk(backlog) + SIDECAR_SNAPSHOTS * snapshot.unwrap_or(0)).next_multiple_of(MIB);
        let note = format!(
            "it keeps a backlog of {}, in an emptyDir for which the pod {} {} more",
            human_bytes(backlog),
            if is_limited { "requests and may use" } else { "requests" },
            human_bytes(bytes)
        );
        Ok(Self { backlog, place: DataPlace::Ephemeral { bytes, is_limited }, is_persistent, notes: vec![note] })
    }
}

fn on_disk(backlog: u64) -> u64 {
    backlog + backlog / 4
}

/// The directory in which Redis keeps its files, if that is on a volume.
pub fn data_directory<'a>(workload: Workload<'a>, directives: &Directives<'a>) -> Option<&'a str> {
    let by_claim = own_claim(workload, directives).map(|(mount, _)| mount_path(mount));
    [directives.value("dir"), by_claim, Some("/data")]
        .into_iter()
        .flatten()
        .find(|dir| workload.mount_of(dir).is_some())
}

/// Redis's mount of a claim that no other pod has, and the claim's size. Of several, the one with Redis's data.
fn own_claim<'a>(workload: Workload<'a>, directives: &Directives) -> Option<(&'a Yaml, Option<u64>)> {
    let spec = &workload.object["spec"];
    let size = |claim: &Yaml| quantity(claim["spec"]["resources"]["requests"]["storage"].text());
    let with_size = |mount: &'a Yaml| {
        let mut templates = spec["volumeClaimTemplates"].items().iter();
        if let Some(template) = templates.find(|template| template["metadata"]["name"] == mount["name"]) {
            return Some((mount, size(template)));
        }
        let name = workload.volume(mount)["persistentVolumeClaim"].get("claimName")?.text();
        let is_alone = spec["replicas"].integer::<u32>().is_none_or(|count| count == 1);
        is_alone.then(|| (mount, workload.neighbour("PersistentVolumeClaim", name).and_then(size)))
    };
    let likeliest = workload.mount_of(directives.value("dir").unwrap_or("/data"));
    let mounts = likeliest.into_iter().chain(workload.redis["volumeMounts"].items());
    mounts.filter(|mount| !mount["readOnly"].is_true()).find_map(with_size)
}

/// Bytes, from a quantity as Kubernetes writes them.
pub fn quantity(text: &str) -> Option<u64> {
    const SCALES: [(&str, &str); 5] = [("Ki", "k"), ("Mi", "M"), ("Gi", "G"), ("Ti", "T"), ("Pi", "P")];
    let units = SCALES
        .iter()
        .zip(1..)
        .flat_map(|(&(binary, decimal), power)| [(binary, 1024_f64.powi(power)), (decimal, 1000_f64.powi(power))]);
    let mut units = units.chain([("m", 0.001), ("", 1.0)]);
    let bytes = units.find_map(|(unit, scale)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * scale))?;
    (1.0..MAX_SIZE as f64).contains(&bytes).then_some(bytes as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_mean_what_they_do_to_kubernetes() {
        let found = ["8Gi", "1.5Ki", "2G", "1e3", "1288490188800m", "512", "", "-1Gi", "1GB", "NaN"].map(quantity);
        let sizes = [8 << 30, 1536, 2_000_000_000, 1000, 1_288_490_188, 512].map(Some);
        assert_eq!(found.as_slice(), [sizes.as_slice(), &[None; 4]].concat());
    }
}
