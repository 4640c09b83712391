# Writes the R files that test_files.py reads. Run it in this folder.
factors <- data.frame(
  y = ordered(c("good", "poor", "fair", NA, "poor", "good"), c("poor", "fair", "good")),
  sex = factor(c(2, 1, 1, 2, 2, 1), labels = c("male", "female")),
  count = c(1L, NA, 3L, 4L, 5L, 6L),
  flag = c(TRUE, NA, FALSE, TRUE, TRUE, FALSE),
  town = c("Bonn", NA, "Bonn", "Ulm", "Ulm", "Ulm"),
  day = as.Date("2024-01-01") + 0:5
)
factors$scaled <- scale(1:6)

labelled <- c("haven_labelled", "vctrs_vctr", "double")
haven <- structure(
  list(
    y = structure(c(3, 1, 2, 9, 1, 3), labels = c(poor = 1, fair = 2, good = 3, refused = 9),
                  na_values = 9, class = c("haven_labelled_spss", labelled)),
    sex = structure(c(2, 1, 1, 2, 2, 1), labels = c(male = 1, female = 2), class = labelled)
  ),
  row.names = c(NA, -6L), class = c("tbl_df", "tbl", "data.frame")
)
note <- "not a table"

saveRDS(factors, "factors.rds")
save(factors, haven, note, file = "two_tables.RData")
