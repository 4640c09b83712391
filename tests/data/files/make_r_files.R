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

# One column of each kind that other R packages leave in a table, beside objects that are no table.
kinds <- data.frame(y = c(3, 1, 2, NA, 1, 3))
kinds$big <- bit64::as.integer64(c("-5", "9007199254740993", NA, "0", "9007199254740992", "7"))
kinds$old <- structure(c(30, 999, 41, 52, -1, 63), labels = c(Refused = 999), na_values = 999,
                       na_range = c(-Inf, -1), class = c("labelled_spss", "labelled"))
kinds$plain <- structure(c(2, 1, 1, 2, 2, 1), labels = c(male = 1, female = 2))
kinds$foreign <- structure(c(2, 1, 1, 2, 2, 1), value.labels = c(female = "2", male = "1"))
kinds$text <- haven::labelled_spss(c("f", "m", "m", "f", "x", "m"), c(male = "m", female = "f"), na_values = "x")
kinds$tagged <- haven::labelled(c(2, 1, 1, 2, haven::tagged_na("a"), 1),
                                c(male = 1, female = 2, refused = haven::tagged_na("a")))
kinds$with_na <- addNA(factor(c(2, 1, 1, 2, NA, 1), labels = c("male", "female")))
kinds$deferred <- as.character(c(1, NA, 2.5, 1, 1, 1))
kinds$latin <- iconv(rep("K\u00f6ln", 6), "UTF-8", "latin1")
kinds$bytes <- as.raw(1:6)
kinds$nested <- I(as.list(1:6))
kinds$wide <- matrix(1:12, 6)
kinds$inner <- data.frame(a = 1:6)
kinds$clock <- as.POSIXlt("2024-01-01", tz = "UTC")
kinds <- dplyr::group_by(kinds, y)
twice <- data.frame(a = 1:2, b = 3:4, b = 5:6, check.names = FALSE)
model <- lm(count ~ sex, factors)
compiled <- compiler::cmpfun(function(x) x + as.integer(as.raw(1)))
others <- list(as.raw(0:255), baseenv(), .BaseNamespaceEnv, as.environment("package:stats"), 1i)
save(model, compiled, others, kinds, twice, file = "workspace.RData", compress = "xz")

suppressWarnings(haven::write_sas(data.frame(y = c(1, 2, NA, 2), x = c(0, -1.5, 3, 1e6)), "table.sas7bdat"))
writeBin(memCompress(readBin("table.sas7bdat", "raw", 1e6), "xz"), "table.sas7bdat.xz")
unlink("table.sas7bdat")
