//! Numbers as spreadsheets of any country write them.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell {
    Empty,
    /// With the decimal mark that it shows the file to have, if it does.
    Number(f64, Option<char>),
    /// Such as `1.500`: its digits, which are a thousand times too much if this mark is decimal.
    Ambiguous(f64, char),
    Text,
}

impl Cell {
    /// The number, or for an ambiguous one its digits.
    pub fn value(self) -> Option<f64> {
        match self {
            Self::Number(value, _) | Self::Ambiguous(value, _) => Some(value),
            Self::Empty | Self::Text => None,
        }
    }
}

const MISSING: [&str; 8] = ["", "-", "na", "n/a", "#n/a", "nan", "null", "none"];

pub fn parse(text: &str) -> Cell {
    // Nearly every cell is this.
    if let Ok(whole) = text.parse::<i64>() {
        return Cell::Number(whole as f64, None);
    }
    let narrow = |c: char| {
        if ('！'..='～').contains(&c) {
            char::from((c as u32 - 0xfee0) as u8)
        } else {
            c
        }
    };
    let text: String = text.chars().map(narrow).collect();
    let text = text
        .trim()
        .trim_start_matches('=')
        .trim_matches(['"', '\''])
        .trim();
    if MISSING.iter().any(|word| text.eq_ignore_ascii_case(word)) {
        return Cell::Empty;
    }
    let signed = match (
        text.strip_prefix('(')
            .and_then(|rest| rest.strip_suffix(')')),
        text.strip_suffix('-'),
    ) {
        (Some(negative), _) | (_, Some(negative)) => format!("-{negative}"),
        _ => text.replace(['−', '–'], "-"),
    };
    let plain = signed.replace(|c: char| c.is_whitespace() || "'’".contains(c), "");
    let number = |digits: &str| {
        digits
            .parse::<f64>()
            .ok()
            .filter(|number| number.abs() < 1e19)
    };
    let Some((at, last)) = plain.char_indices().rfind(|(_, c)| ".,".contains(*c)) else {
        return number(&plain).map_or(Cell::Text, |number| Cell::Number(number, None));
    };

    let other = if last == '.' { ',' } else { '.' };
    let is_grouped = |whole: &str, mark: char| {
        let mut groups = whole.trim_start_matches(['-', '+']).split(mark);
        let first = groups
            .next()
            .is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'));
        first
            && groups
                .all(|group| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit()))
    };
    let whole = &plain[..at];
    let cell = if is_grouped(&plain, last) && plain == signed {
        let digits = number(&plain.replace(last, ""));
        digits.map(|digits| {
            if whole.contains(last) {
                Cell::Number(digits, Some(other))
            } else {
                Cell::Ambiguous(digits, last)
            }
        })
    } else if !whole.contains(other) || is_grouped(whole, other) {
        number(&plain.replace(other, "").replace(last, "."))
            .map(|number| Cell::Number(number, Some(last)))
    } else {
        None
    };
    cell.unwrap_or(Cell::Text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_gives_its_value_and_what_it_shows_of_the_file() {
        for (text, cell) in [
            (" −60 000 000", Cell::Number(-6e7, None)),
            ("1.3E+10", Cell::Number(1.3e10, Some('.'))),
            ("1,3E+10", Cell::Number(1.3e10, Some(','))),
            ("13.000.000", Cell::Number(13e6, Some(','))),
            ("(1,500.25)", Cell::Number(-1500.25, Some('.'))),
            ("0,500", Cell::Number(0.5, Some(','))),
            ("-1.500", Cell::Ambiguous(-1500.0, '.')),
            ("#N/A", Cell::Empty),
            ("1.2.3", Cell::Text),
            ("1,2.5", Cell::Text),
            ("inf", Cell::Text),
        ] {
            assert_eq!(parse(text), cell, "{text}");
        }
    }
}
