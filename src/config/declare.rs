//! The macro that turns the declaration in `settings.rs` into `Config`, its tables, and all that walks their fields.

macro_rules! declare {
    (@restart) => { false };
    (@restart restart) => { true };
    (@key $table:ident $field:ident) => { concat!(stringify!($table), ".", stringify!($field)) };
    ($(
        $(#[$table_attribute:meta])*
        $table:ident: $Table:ident {$(
            $(#[$attribute:meta])*
            $field:ident: $Type:ty = $default:expr, $kind:expr $(, $restart:ident)?;
        )*}
    )*) => {
        /// The settings as the proxy uses them: typed, validated, with every default filled in.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Config {
            $(pub $table: $Table,)*
        }

        $(
            #[derive(Clone, Debug, PartialEq)]
            $(#[$table_attribute])*
            pub struct $Table {
                $($(#[$attribute])* pub $field: $Type,)*
            }
        )*

        impl Default for Config {
            fn default() -> Self {
                $(let $table = {
                    $(let $field: $Type = $default;)*
                    $Table { $($field),* }
                };)*
                Self { $($table),* }
            }
        }

        const _: () = {
            use $crate::config::error::Result;
            use $crate::config::field::{Field, Key};
            use $crate::config::normal_form::NormalForm;
            use $crate::config::values::Values;

            impl Config {
                pub(super) fn keys() -> Vec<Key> {
                    let mut keys = Vec::new();
                    $($(for key in $kind.keys(declare!(@key $table $field)) {
                        keys.push(Key { needs_restart: declare!(@restart $($restart)?), ..key });
                    })*)*
                    keys
                }

                /// Checks each value against its own bounds, but not against the others.
                pub(super) fn read(values: &Values) -> Result<Self> {
                    $(let $table = {
                        $(let $field: $Type = $kind.read(values, declare!(@key $table $field), $default)?;)*
                        $Table { $($field),* }
                    };)*
                    Ok(Self { $($table),* })
                }

                /// The settings as TOML. Settings that behave alike print alike, and with the passwords put back, the
                /// text loads to the same settings.
                pub fn normal_form(&self) -> String {
                    let mut out = NormalForm::default();
                    $(
                        out.open_table(stringify!($table));
                        $($kind.print(&self.$table.$field, declare!(@key $table $field), &mut out);)*
                    )*
                    out.to_string()
                }

                /// Takes the values that need a restart from `running`, and names those that differed.
                pub(super) fn copy_restart_only(&mut self, running: &Self) -> Vec<&'static str> {
                    let mut differed = Vec::new();
                    $($(if declare!(@restart $($restart)?) && self.$table.$field != running.$table.$field {
                        self.$table.$field.clone_from(&running.$table.$field);
                        differed.push(declare!(@key $table $field));
                    })*)*
                    differed
                }
            }
        };
    };
}

pub(super) use declare;
