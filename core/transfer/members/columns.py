"""The columns of a member list, the headings that stand for them, and how their cells are read."""

from collections.abc import Iterable

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import dates
from gatekeeper.core.files.headings import key
from gatekeeper.core.files.mistakes import MistakeList
from gatekeeper.core.files.spreadsheet import Sheet
from gatekeeper.core.text.names import tidy
from gatekeeper.stores.search import plain

ACCOUNT = ("username", "tenant_code", "email", "password", "first_name", "last_name")
ACCESS = ("farm", "role", "group", "last_day", "may_share")

KNOWN = {key(column): column for column in ACCOUNT} | {
    "tenant": "tenant_code",
    "emailaddress": "email",
    "givenname": "first_name",
    "surname": "last_name",
    "familyname": "last_name",
}
# In the languages of the pages. Not words with two meanings: Name, Nom and Nombre, or Κωδικός for a code or a password.
_OTHER_HEADINGS = {
    "username": "Όνομα χρήστη, Benutzername, Nombre de usuario, Nom d'utilisateur, Nome utente, Gebruikersnaam, "
    "Nazwa użytkownika",
    "email": "Mail, Ηλεκτρονικό ταχυδρομείο, Ηλ. ταχυδρομείο, Διεύθυνση email, E-Mail-Adresse, Correo electrónico, "
    "Courriel, Adresse e-mail, Indirizzo e-mail, E-mailadres, Adres e-mail",
    "password": "Κωδικός πρόσβασης, Passwort, Contraseña, Mot de passe, Wachtwoord, Hasło",
    "first_name": "Όνομα, Vorname, Prénom, Voornaam, Imię",
    "last_name": "Επώνυμο, Επίθετο, Nachname, Apellido, Apellidos, Nom de famille, Cognome, Achternaam, Nazwisko",
    "farm": "Farm name, Farm id, Αγρόκτημα, Εκμετάλλευση, Φάρμα, Betrieb, Explotación, Finca, Exploitation, "
    "Azienda agricola, Boerderij, Gospodarstwo",
    "role": "Ρόλος, Rolle, Rol, Ruolo, Rola",
    "group": "Ομάδα, Gruppe, Grupo, Groupe, Gruppo, Groep, Grupa",
    "last_day": "Expires at, Τελευταία ημέρα, Τελευταία μέρα, Letzter Tag, Último día, Dernier jour, Ultimo giorno, "
    "Laatste dag, Ostatni dzień",
}
LIKELY = {key(column): column for column in ACCESS} | {
    key(heading): column for column, others in _OTHER_HEADINGS.items() for heading in others.split(", ")
}

_YES = ("yes", "y", "true", "1", "x", "✓", "✔", "ναι", "ja", "si", "oui", "tak")
_NO = ("", "no", "n", "false", "0", "-", "οχι", "nein", "non", "nee", "nie")


def chosen(pairs: Iterable[str]) -> dict[str | int, str]:
    """From texts such as "Member no.=username". With nothing after the sign, the heading is ignored."""
    columns: dict[str | int, str] = {}
    for pair in pairs:
        heading, _, column = pair.rpartition("=")
        if not key(heading):
            raise Invalid.field("columns", f"Write a heading and its column, as 'Member no.=username': {pair[:80]!r}.")
        columns[heading] = (KNOWN | LIKELY).get(key(column), column.strip())
    return columns


def read_values(sheet: Sheet, order: dates.Order) -> None:
    """Leaves each last_day as 2027-10-31 and each may_share as "yes", or else empty."""
    mistakes = MistakeList()
    if not order and len(proven := dates.orders_in(row.cells["last_day"] for row in sheet.rows)) == 1:
        order = proven.pop()
        sheet.notes.append(f"Dates are read with the {order.replace('-', ' ')}, as some of them must be.")
    elif not order and proven:
        mistakes.add("Some dates have the day first, and some the month. Write them all as 2027-10-31.")
    for row in sheet.rows:
        day, may_share = tidy(row.cells["last_day"]), plain(tidy(row.cells["may_share"]))
        try:
            row.cells["last_day"] = day and dates.read(day, order).isoformat()
        except Invalid as refusal:
            mistakes.add(f"Row {row.line}: The last day {refusal.message}")
        if may_share not in (*_YES, *_NO):
            mistakes.add(f"Row {row.line}: Write yes or no under may_share, not {may_share[:40]!r}.")
        row.cells["may_share"] = "yes" * (may_share in _YES)
    mistakes.raise_any()
