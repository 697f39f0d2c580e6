"""The series and models behind the manual's figures. No data are kept here."""
