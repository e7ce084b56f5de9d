# Writes the R, SPSS and Stata samples from made-up values. Run it in this folder, with R 4.5, haven and survival.
library(haven)
plain <- data.frame(y = c(1, 0, 1), age = c(52.5, 41, 63))

kinds <- plain
kinds$day <- as.Date(c("2020-01-31", NA, "1959-12-31"))
kinds$stamp <- as.POSIXct(c("2020-01-31 10:30:00", NA, "2021-06-01 00:00:00"), tz = "UTC")
kinds$clock <- as.POSIXlt(kinds$stamp)
kinds$time <- as.difftime(c(7, 14, 21), units = "days")
kinds$region <- factor(c("NA", "EU", NA), levels = c("NA", "EU"))
kinds$score <- labelled_spss(c(3, 99, -2), c(Refused = 99), na_values = 99, na_range = c(-9, -1))
kinds$answer <- labelled_spss(c("a", "x", "b"), c(None = "x"), na_values = "x")
kinds$grade <- labelled(c(1L, 2L, 9L), c(Mild = 1L, Unknown = 9L))
kinds$code <- as.character(c(10L, NA, 100000L))
kinds$scaled <- scale(c(1, 2, 3))
kinds$flag <- c(TRUE, NA, FALSE)
kinds$matrix <- matrix(1:6, 3)
kinds$surv <- survival::Surv(c(1, 2, 3), c(1, 0, 1))
kinds$list <- list(1, 2:3, "a")
kinds$frame <- plain
saveRDS(kinds, "kinds.rds")
saveRDS(transform(plain, time = as.difftime(c(1, 2, 3), units = "weeks")), "weeks.rds", compress = "zstd")

fit <- lm(y ~ age, plain)
twice <- compiler::cmpfun(function(x, by = 2) if (x > 0) x * by else sapply(x, function(z) -z))
store <- new.env()
save(fit, twice, store, plain, file = "workspace.rda", compress = "xz")
bytes <- as.raw(1:3)
save(bytes, plain, file = "raw.rda")
logistic <- glm(y ~ 1, binomial, plain)
others <- list(lapply, as.pairlist(1:3000), 1:1e10, (function(...) function() list(...))(1), 2i, quote(a[, 1]), sum)
save(logistic, others, plain, file = "glm.rda", compress = "xz")
written <- transform(plain, site = c("Z\u00fcrich", "a\\b \"c\"", ""), dose = c(NA, -Inf, 0.1), count = c(NA, 1L, 2L))
save(bytes, twice, written, file = "ascii.rda", ascii = TRUE, compress = "gzip")
writeBin(serialize(written, NULL, xdr = FALSE), "native.rds")

dated <- transform(plain, start = as.Date("2020-01-01") + 0:2, end = as.Date("2020-01-11") + c(0, 5, 20))
dated$seen <- as.POSIXct(c("2020-01-01 00:30:00.5", "2019-12-31 23:00:00", "2020-01-02 12:00:00"), tz = "Asia/Tokyo")
saveRDS(dated, "dated.rds")

labels <- transform(plain, arm = labelled(c(0, 1, 0), c(Placebo = 0, Active = 1)))
labels$status <- labelled(c(0, 1, 1), c(Event = 0, Censored = 1))
labels$region <- labelled(c(1, 2, 1), c("NA" = 1, EU = 2))
saveRDS(labels, "labels.rds")
labels$arm <- labelled(c(1, 0, 1), c(Active = 0, Placebo = 1))
saveRDS(labels, "swapped.rds")

native <- function(text, encoding) vapply(iconv(text, "UTF-8", encoding, toRaw = TRUE), rawToChar, "")
sites <- c("Z\u00fcrich", "Crohn\u2019s", "Leeds")
marked <- native(sites, "CP1252")
Encoding(marked) <- "latin1"
saveRDS(cbind(plain, site = native(sites, "CP1252"), marked), "windows.rds", version = 2)
saveRDS(cbind(plain, sex = native(c("\u043c", "\u0436", "\u043c"), "CP1251")), "cyrillic.rds", version = 2)
mixed <- cbind(plain, site = native(sites, "UTF-8"), comment = native(sites, "CP1252"))
mixed$both <- c(mixed$site[1], mixed$comment[1], "Leeds")
saveRDS(mixed, "mixed.rds")

coded <- cbind(plain, day = kinds$day)
coded$arm <- labelled(c(2, 1, 2), c(Placebo = 1, Active = 2))
coded$pain <- labelled(c(0, 4, 10), c(None = 0, Worst = 10))
coded$score <- kinds$score
write_sav(coded, "coded.sav")
coded$score <- labelled(c(3, tagged_na("a"), NA), c(Refused = tagged_na("a")))
write_dta(coded, "coded.dta")

# The samples below need R alone.
saveRDS(as.matrix(plain), "matrix.rds")
scores <- cbind(y = c(1L, 0L, NA), visit = 4:6)
words <- cbind(arm = c("Placebo", "Drug"), age = c(52.5, 41))
unnamed <- matrix(1:6, 3)
save(plain, scores, words, unnamed, file = "matrices.rda")
saveRDS(unnamed, "unnamed.rds")

Sys.setenv(TZ = "Europe/Berlin")
saveRDS(transform(plain, seen = as.POSIXct(c("2020-01-01", "2019-12-31", "2020-07-01"))), "zoneless.rds")

saveRDS(as.character(1:3e8), "numerals.rds")
saveRDS(list2DF(list(id = as.character(1:3e8), y = 1:3e8)), "long.rds")
numerals <- as.character(1:3e8)
save(numerals, plain, file = "numerals.rda")

grades <- c("None", "Slight", "Marked", "Fatal")
saveRDS(data.frame(y = ordered(rev(grades), grades), plain = factor(rev(grades), grades)), "graded.rds")
