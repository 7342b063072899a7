//! Users from CSV as spreadsheets save it: any separator, a title above the header, empty rows.

use std::io::{BufRead, Read};

use super::lines::Lines;
use super::{Incoming, Item, Items};
use crate::base::text::ignoring_accents;

pub(super) fn items(mut input: Box<dyn BufRead>, notes: &mut Vec<String>) -> Items<'static> {
    let mut start = Vec::new();
    let header = input.by_ref().take(64 << 10).read_to_end(&mut start).ok().and_then(|_| find_header(&start));
    let Some((separator, header_line, names)) = header else {
        return Box::new(
            [Err((1, "no header row with a `username` column was found in the first 20 rows".into()))]
                .into_iter(),
        );
    };
    let columns: Vec<_> = names.iter().map(|name| column(name)).collect();
    if let Some((_, name)) = names
        .iter()
        .enumerate()
        .find(|&(at, name)| column(name).is_some() && columns.iter().take(at).any(|c| *c == column(name)))
    {
        return Box::new(
            [Err((header_line, format!("the column {name:?} repeats an earlier one")))].into_iter(),
        );
    }
    notes.extend(
        names
            .iter()
            .filter(|name| !name.trim().is_empty() && column(name).is_none())
            .map(|name| format!("the column {name:?} is ignored")),
    );
    let mut rows =
        reader(separator, std::io::Cursor::new(start).chain(input).chain(&b"\n"[..])).into_records();
    let numbered = std::iter::from_fn(move || {
        let row = rows.next()?;
        // A record's own position is from before the blank lines that the reader skips.
        let breaks = row.iter().flatten().map(|cell| cell.matches('\n').count()).sum::<usize>();
        Some(((rows.reader().position().line() as usize).saturating_sub(breaks + 1), row))
    });
    Box::new(numbered.skip(header_line).filter_map(move |(line, row)| {
        match row {
            Ok(row) if row.iter().all(|cell| cell.trim().is_empty()) => None,
            Ok(row) => Some(
                user(&columns, &row)
                    .map(|user| (line, Item::User(user.into())))
                    .map_err(|problem| (line, problem)),
            ),
            Err(error) => Some(Err((line, error.to_string()))),
        }
    }))
}

fn reader<R: Read>(separator: u8, input: R) -> csv::Reader<Lines<R>> {
    csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(Lines::new(input))
}

/// The separator, the number of rows up to and including the header, and its names.
fn find_header(start: &[u8]) -> Option<(u8, usize, Vec<String>)> {
    let under = |separator| {
        let rows = reader(separator, start).into_records().take(20).enumerate();
        let mut rows = rows.filter_map(|(number, row)| {
            Some((number + 1, row.ok()?.iter().map(String::from).collect::<Vec<_>>()))
        });
        // Below the first row, one telling cell among others may be a user's own data.
        let is_header = |(number, names): &(usize, Vec<String>)| {
            let known: Vec<_> = names.iter().filter_map(|name| column(name)).collect();
            known.contains(&"username") && (*number == 1 || names.len() == 1 || known.len() > 1)
        };
        rows.find(is_header).map(|(count, names)| (separator, count, names))
    };
    b"|\t;,".iter().copied().filter_map(under).max_by_key(|(_, _, names)| names.len())
}

fn column(header: &str) -> Option<&'static str> {
    let plain: String = ignoring_accents(header).chars().filter(char::is_ascii_alphanumeric).collect();
    COLUMNS.iter().find(|(_, names)| names.split(' ').any(|name| name == plain)).map(|(column, _)| *column)
}

fn user(columns: &[Option<&str>], row: &csv::StringRecord) -> Result<Incoming, String> {
    if row.len() == 1 && columns.len() > 2 {
        return Err(format!(
            "the row has one cell under a header of {}; remove it if it is no user",
            columns.len()
        ));
    }
    if row.iter().skip(columns.len()).any(|cell| !cell.trim().is_empty()) {
        return Err(format!(
            "the row has more than the header's {} cells; quote a cell that holds the separator",
            columns.len()
        ));
    }
    let mut user = Incoming::default();
    for (column, cell) in columns.iter().zip(row).filter_map(|(column, cell)| Some(((*column)?, cell))) {
        if cell.contains(char::REPLACEMENT_CHARACTER) {
            return Err(
                "the text is not UTF-8; save it as \"CSV UTF-8\", or name its code page with --encoding"
                    .into(),
            );
        }
        let text =
            Some(cell.split_whitespace().collect::<Vec<_>>().join(" ")).filter(|text| !text.is_empty());
        let Some(plain) = text.clone() else { continue };
        let list = || {
            Some(
                cell.split([',', ';', '|', '\n'])
                    .map(str::trim)
                    .filter(|item| !item.is_empty())
                    .map(Into::into)
                    .collect(),
            )
        };
        let flag = || match ignoring_accents(&plain).as_str() {
            "true" | "yes" | "y" | "1" | "x" | "vrai" | "oui" => Ok(Some(true)),
            "false" | "no" | "n" | "0" | "faux" | "non" => Ok(Some(false)),
            _ => Err(format!("`{column}` must be yes or no, not {plain:?}")),
        };
        let fields = &mut user.fields;
        match column {
            "username" => user.login = plain,
            "password" => user.take_password(cell)?,
            "name" => fields.name = text,
            "surname" => fields.surname = text,
            "email" => fields.email = text,
            "street" => fields.address.street = text,
            "zip" => fields.address.zip = text,
            "state" => fields.address.state = text,
            "city" => fields.address.city = text,
            "country" => fields.address.country = text,
            "profile" => fields.profile = text,
            "class_of_service" => fields.class_of_service = text,
            "centre" => fields.centre = text,
            "backups" => fields.backups = list(),
            "groups" => fields.groups = list(),
            "need_user_account" => fields.need_user_account = flag()?,
            _ => fields.locked = flag()?,
        }
    }
    user.fields
        .password
        .as_deref()
        .map(crate::accounts::check_password)
        .transpose()
        .map_err(|refusal| refusal.detail)?;
    Ok(user)
}

/// Each column with the headers that mean it, without case, accents or punctuation.
const COLUMNS: [(&str, &str); 17] = [
    ("username", "username login uid user identifiant"),
    ("name", "name givenname firstname prenom"),
    ("surname", "surname lastname familyname sn nom"),
    ("password", "password userpassword motdepasse"),
    ("email", "email mail emailaddress emailcontact courriel"),
    ("street", "street address adresse"),
    ("zip", "zip zipcode postalcode postcode codepostal"),
    ("state", "state region"),
    ("city", "city town ville"),
    ("country", "country pays"),
    ("profile", "profile profil"),
    ("class_of_service", "classofservice"),
    ("centre", "centre center"),
    ("backups", "backups"),
    ("groups", "groups group groupes"),
    ("need_user_account", "needuseraccount"),
    ("locked", "locked"),
];
