//! Who may log in on the replication port: the table's own pair, then the list `users`.

use super::login::{self, LoginKeys};
use crate::config::error::Result;
use crate::config::field::{Field, Form, Key};
use crate::config::normal_form::NormalForm;
use crate::config::types::Credentials;
use crate::config::values::{Entry, Raw, Values};

const DOWNSTREAM: &str = "downstream";
pub const USERS: &str = "downstream.users";

/// The keys of each entry in the list.
pub const USER_KEYS: &[&str] =
    &["downstream.users.username", "downstream.users.password", "downstream.users.password_file"];

/// The default's first login stands in for what the table's own pair leaves out.
pub struct Users;

impl Field<Vec<Credentials>> for Users {
    fn keys(&self, _: &str) -> Vec<Key> {
        login::keys(DOWNSTREAM).into_iter().chain([Key::new(USERS, Form::Users)]).collect()
    }

    fn read(&self, values: &Values, _: &str, default: Vec<Credentials>) -> Result<Vec<Credentials>> {
        let mut users = Vec::from_iter(LoginKeys::read(values, DOWNSTREAM)?.credentials(default.first())?);
        if let Some(Entry { raw: Raw::Users(list), .. }) = values.get(USERS) {
            for (origin, user) in list {
                let no_password = || origin.error(USERS, "a user has no password; add password or password_file");
                users.push(LoginKeys::read(user, USERS)?.credentials(None)?.ok_or_else(no_password)?);
            }
        }
        Ok(users)
    }

    fn print(&self, users: &Vec<Credentials>, _: &str, out: &mut NormalForm) {
        login::print(DOWNSTREAM, users.first(), out);
        for user in users.iter().skip(1) {
            out.open_list_item(USERS);
            login::print(USERS, Some(user), out);
        }
    }
}
