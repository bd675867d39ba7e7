//! Judges a donor by its INFO.

use crate::protocol::{Info, Offset, Position, Role, Server, Version};
use crate::upstream::error::{UnfitDonor, UpstreamError};

pub struct Terms<'a> {
    pub on_history: &'a (dyn Fn(Position) -> bool + Sync),
    /// The oldest snapshot that will do.
    pub floor: Offset,
    pub master: Option<Server>,
}

/// Why the proxy knows of a donor.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DonorOrigin {
    /// The donor is in `snapshot.donors`, so an operator vouches for what cannot be checked.
    Named,
    Attached,
}

/// The two versions that a donor's snapshot is judged by.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Donation {
    pub master: Server,
    pub donor: Server,
}

impl Donation {
    /// The version to announce, if it takes an older one than `configured` for Valkey to write a format that the
    /// master loads.
    pub fn lowered_version(self, configured: Option<Version>) -> Option<Version> {
        (!self.loads(configured) && self.loads(Some(self.master.version))).then_some(self.master.version)
    }

    fn loads(self, announced: Option<Version>) -> bool {
        self.master.loads_from(self.donor, self.donor.rdb_format_for(announced))
    }
}

/// `announced` is `upstream.announce_version`.
pub fn judge(
    info: &Info,
    terms: &Terms<'_>,
    origin: DonorOrigin,
    announced: Option<Version>,
) -> Result<Donation, UpstreamError> {
    let unfit = |reason| Err(UpstreamError::Donor(reason));
    match info.role {
        Role::Master => return unfit(UnfitDonor::IsMaster),
        // A proxy might itself be waiting for a snapshot from us.
        Role::Proxy { .. } => return unfit(UnfitDonor::IsProxy),
        Role::Replica { read_only: false, .. } => return unfit(UnfitDonor::Writable),
        Role::Replica { linked, .. } if info.loading || !linked => return unfit(UnfitDonor::OutOfSync),
        Role::Replica { .. } if !(terms.on_history)(info.position) => return unfit(UnfitDonor::OffHistory),
        Role::Replica { .. } => {}
    }
    let Some((master, donor)) = terms.master.zip(info.server) else {
        return unfit(UnfitDonor::UnknownVersion);
    };
    let donation = Donation { master, donor };
    if !donation.loads(donation.lowered_version(announced).or(announced)) {
        return unfit(UnfitDonor::TooNew);
    }
    if info.has_evicted {
        return unfit(UnfitDonor::HasEvicted);
    }
    // A replica skips a command that it does not know or that fails, and goes on.
    if origin == DonorOrigin::Attached && !donor.knows_commands_of(master) {
        return unfit(UnfitDonor::TooOld);
    }
    if origin == DonorOrigin::Attached && info.activity.failed_commands > 0 {
        return unfit(UnfitDonor::FailedCommands);
    }
    if info.position.offset < terms.floor {
        return unfit(UnfitDonor::Behind);
    }
    Ok(donation)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Flavor::{self, Redis, Valkey};

    fn server(flavor: Flavor, version: &str) -> Server {
        Server { flavor, version: Version::parse(version.as_bytes()).unwrap() }
    }

    fn is_fit(master: Server, donor: Server, origin: DonorOrigin) -> bool {
        let role = Role::Replica { linked: true, read_only: true };
        let info = Info { role, server: Some(donor), ..Info::of(Position::of('a', 9), None) };
        let terms = Terms { on_history: &|_| true, floor: Offset::ZERO, master: Some(master) };
        judge(&info, &terms, origin, Version::parse(b"99.0.0")).is_ok()
    }

    #[test]
    fn valkey_is_asked_for_the_format_of_an_older_master() {
        let valkey = server(Valkey, "9.1.2");
        let lowered = |master| Donation { master, donor: valkey }.lowered_version(Version::parse(b"99.0.0"));
        assert_eq!(lowered(server(Redis, "7.2.4")), Version::parse(b"7.2.4"));
        assert_eq!(lowered(valkey), None);
        assert!(is_fit(server(Redis, "7.2.4"), valkey, DonorOrigin::Attached));
        assert!(!is_fit(server(Redis, "7.0.15"), valkey, DonorOrigin::Named));
    }

    #[test]
    fn only_an_operator_can_vouch_for_a_donor_that_may_skip_commands() {
        for (master, donor) in [
            (server(Redis, "8.2.0"), server(Redis, "7.4.0")),
            (server(Redis, "7.4.0"), server(Valkey, "9.1.2")),
            (server(Valkey, "9.1.2"), server(Redis, "7.2.4")),
        ] {
            assert!(is_fit(master, donor, DonorOrigin::Named) && !is_fit(master, donor, DonorOrigin::Attached));
        }
    }
}
