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
        // Below the first row, a lone cell that looks like a header may be a user's own data.
        let is_header = |(number, names): &(usize, Vec<String>)| {
            let known: Vec<_> = names.iter().filter_map(|name| column(name)).collect();
            known.contains(&Column::Username) && (*number == 1 || names.len() == 1 || known.len() > 1)
        };
        rows.find(is_header).map(|(count, names)| (separator, count, names))
    };
    b"|\t;,".iter().copied().filter_map(under).max_by_key(|(_, _, names)| names.len())
}

fn column(header: &str) -> Option<Column> {
    let plain: String = ignoring_accents(header).chars().filter(char::is_ascii_alphanumeric).collect();
    COLUMNS.iter().find(|(_, names)| names.split(' ').any(|name| name == plain)).map(|(column, _)| *column)
}

fn user(columns: &[Option<Column>], row: &csv::StringRecord) -> Result<Incoming, String> {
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
        let flag = |name: &str| match ignoring_accents(&plain).as_str() {
            "true" | "yes" | "y" | "1" | "x" | "vrai" | "oui" => Ok(Some(true)),
            "false" | "no" | "n" | "0" | "faux" | "non" => Ok(Some(false)),
            _ => Err(format!("`{name}` must be yes or no, not {plain:?}")),
        };
        let fields = &mut user.fields;
        match column {
            Column::Username => user.login = plain,
            Column::Password => user.take_password(cell)?,
            Column::Name => fields.name = text,
            Column::Surname => fields.surname = text,
            Column::Email => fields.email = text,
            Column::Street => fields.address.street = text,
            Column::Zip => fields.address.zip = text,
            Column::State => fields.address.state = text,
            Column::City => fields.address.city = text,
            Column::Country => fields.address.country = text,
            Column::Profile => fields.profile = text,
            Column::ClassOfService => fields.class_of_service = text,
            Column::Centre => fields.centre = text,
            Column::Backups => fields.backups = list(),
            Column::Groups => fields.groups = list(),
            Column::NeedUserAccount => fields.need_user_account = flag("need_user_account")?,
            Column::Locked => fields.locked = flag("locked")?,
        }
    }
    if let Some(password) = &user.fields.password {
        crate::accounts::check_password(password).map_err(|refusal| refusal.detail)?;
    }
    Ok(user)
}

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Username,
    Name,
    Surname,
    Password,
    Email,
    Street,
    Zip,
    State,
    City,
    Country,
    Profile,
    ClassOfService,
    Centre,
    Backups,
    Groups,
    NeedUserAccount,
    Locked,
}

/// Each column with the headers that mean it, without case, accents or punctuation.
const COLUMNS: [(Column, &str); 17] = [
    (Column::Username, "username login uid user identifiant"),
    (Column::Name, "name givenname firstname prenom"),
    (Column::Surname, "surname lastname familyname sn nom"),
    (Column::Password, "password userpassword motdepasse"),
    (Column::Email, "email mail emailaddress emailcontact courriel"),
    (Column::Street, "street address adresse"),
    (Column::Zip, "zip zipcode postalcode postcode codepostal"),
    (Column::State, "state region"),
    (Column::City, "city town ville"),
    (Column::Country, "country pays"),
    (Column::Profile, "profile profil"),
    (Column::ClassOfService, "classofservice"),
    (Column::Centre, "centre center"),
    (Column::Backups, "backups"),
    (Column::Groups, "groups group groupes"),
    (Column::NeedUserAccount, "needuseraccount"),
    (Column::Locked, "locked"),
];
